"""All checks on the data, from one excerpt."""

import dataclasses

import numpy as np

from ooc_precision.data.cautions import codes, influence, trends
from ooc_precision.data.cautions.excerpt import take_excerpt
from ooc_precision.data.source import Caution, Source
from ooc_precision.data.square import AS_PRECOMPUTED, looks_like_s
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

_DRIFTING_SHARE = 0.25


def code_cautions(source: Source, missing: str, run: Run) -> list[str]:
    """The one check that does not concern a graph. `missing` ends the advice."""
    if not source.n_samples * source.n_variables:
        return []
    with np.errstate(all="ignore"):
        found = codes.find_codes(excerpt := take_excerpt(source, None, run))
    return [Caution(codes.describe_codes(excerpt, found, missing))] if found else []


def graph_cautions(
    source: Source, transform: str | None, missing: str, std: Array | None, run: Run
) -> list[str]:
    """`source` has had its `transform`, unless that is nonparanormal."""
    if not source.n_samples * source.n_variables:
        return []
    if looks_like_s(source):
        return [
            Caution(f"The data is square and symmetric, yet was read as samples. {AS_PRECOMPUTED}")
        ]
    with np.errstate(all="ignore"):
        return list(map(Caution, _examine(source, transform, missing, std, run)))


def _examine(
    source: Source, transform: str | None, missing: str, std: Array | None, run: Run
) -> list[str]:
    ranked, found = transform == "nonparanormal", []
    raw = ranked or transform is None
    excerpt = take_excerpt(source, None if ranked else std, run)
    # What one check explains is hidden from the next.
    if raw and (far := codes.find_codes(excerpt)):
        found.append(codes.describe_codes(excerpt, far, missing))
        hidden = np.where(np.isin(excerpt.values, list(far)), np.nan, excerpt.values)
        excerpt = dataclasses.replace(excerpt, values=hidden)
    values = excerpt.values
    if not ranked and (dominant := influence.dominant_samples(excerpt)):
        found.append(influence.describe_dominance(excerpt, *dominant))
        values = np.delete(values, dominant[0], axis=0)
    if (share := trends.drifting_share(values)) >= _DRIFTING_SHARE:
        remedy = (
            "Use --transform returns for prices, or --transform difference."
            if raw
            else "Remove the trend first."
        )
        found.append(
            f"{share:.0%} of the variables drift from one sample to the next, as price levels do. "
            f"Series that drift correlate even if they are independent. {remedy}"
        )
    elif raw and (ratio := trends.depth_ratio(values)):
        found.append(
            f"These look like raw counts whose depth differs about {ratio:.1f}-fold between "
            "samples, which correlates every pair of variables. Use --transform clr, or "
            "--transform log-counts for single cells."
        )
    return found
