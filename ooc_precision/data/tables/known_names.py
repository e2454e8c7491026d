"""Headings by which common tools mark what is no data."""

import re
from collections.abc import Collection


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


DATE = _any_of(r"(.*[ _.])?(date|datetime|timestamp)", "datum", "fecha")
#: Labels if they are first, and rise.
TIME = _any_of("time", "year", "month", "week", "day")
#: Labels if they hold whole numbers.
IDENTIFIER = _any_of(
    r"(.*[ _.])?id",
    r"(sample|subject|patient|gene|probe|cell|row|entrez)(id|[ _.]?(no|number))?",
    *("name", "#", "unnamed: 0", "id_ref", r"no\.", "[fi]id"),
)
#: Labels if they also tell rows or groups of rows apart, as each could be a measurement.
PERHAPS_IDENTIFIER = _any_of(
    r"(participant|respondent|subj|person|case|record|obs|student|user|serial|probeset|transcript"
    r"|feature|otu|asv|tax|entrez[ _.]?gene)[ _.]?(id|no|nr|num|number|code)?",
    *("no", "nr", "index", "idx", "[peu]id", "seqn", "perm[nc]o", "gvkey", "cik"),
    r"(?-i:.*[a-z]I[dD])",
)

CHROMOSOME = _any_of(r"#?chr(om(osome)?)?([ _.]?name)?", "seqnames?", "contig")
#: Annotation beside a chromosome.
PLACE = _any_of(
    r"((chrom|gene|tx)[ _.]?)?(start|end|stop)([ _.]?(pos(ition)?|\(bp\)))?",
    *("strand", "length", "width", "pos(ition)?", "bp", r"\(c\)m", "cm"),
)
#: Annotation where the columns are samples.
ABOUT_A_VARIABLE = _any_of(
    r"((gene|exon|transcript|effective|eff)[ _.]?)?len(gth)?",
    *("strand", "width", "pos(ition)?", "gc([ _.]?content)?", "confidence"),
    *("(row )?m/?z", "rt", "(row )?retention[ _.]time", "mass"),
    *("(grand |row ?)?(total|sum|mean)s?", "basemean", "aveexpr", "logcpm", "lfcse", "stat"),
    *("log2?(fc|foldchange)", r"(adj[ _.])?[pq][ _.-]?val(ue)?", "padj", "fdr"),
)

#: By a heading that only one tool writes, what else it records about each sample. In lower case.
RECORDED_BESIDE = {
    "responseid": {  # Qualtrics
        *("status", "progress", "duration (in seconds)", "finished", "startdate", "enddate"),
        *("recordeddate", "locationlatitude", "locationlongitude", "q_recaptchascore"),
    },
    "iid": {"pat", "mat"},  # PLINK
    "numotus": {"numotus", "label"},  # mothur
}

# What HTSeq, STAR, featureCounts and HUMAnN count beside the genes.
_TALLY = re.compile(
    r"X?__[A-Za-z]\w*|no_feature|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_[A-Z][A-Za-z_]+"
    r"|UNMAPPED|UNINTEGRATED|UNGROUPED"
)


def tallies_among(names: Collection[str]) -> set[str]:
    """Early HTSeq wrote no underscores, and "ambiguous" alone could name a variable."""
    found = set(filter(_TALLY.fullmatch, names))
    return found | ({"ambiguous"} if "no_feature" in found else set())
