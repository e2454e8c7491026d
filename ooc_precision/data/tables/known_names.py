"""Headings by which common tools mark what is no data."""

import re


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

#: What Qualtrics records about a response. It always writes ResponseId too.
ABOUT_A_RESPONSE = frozenset(
    [
        *("status", "progress", "duration (in seconds)", "finished", "startdate", "enddate"),
        *("recordeddate", "locationlatitude", "locationlongitude", "q_recaptchascore"),
    ]
)

_HTSEQ = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
#: What HTSeq, STAR and HUMAnN count beside the genes.
TALLIES = frozenset(
    [
        *(prefix + name for name in _HTSEQ for prefix in ("__", "X__")),
        *(name for name in _HTSEQ if "_" in name),
        *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
        *("UNMAPPED", "UNINTEGRATED", "UNGROUPED"),
    ]
)


def tallies_among(names: set[str]) -> set[str]:
    """Early HTSeq wrote no underscores, and "ambiguous" alone could name a variable."""
    found = names & TALLIES
    return found | (names & {"ambiguous"} if "no_feature" in found else set())
