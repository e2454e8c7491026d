"""Whether chance alone gives this data larger correlations than the default penalty allows for.

That penalty is for independent Gaussian samples. Scrambling an excerpt ends every true
correlation, and keeps what else makes correlations large.
"""

import numpy as np

from ooc_precision.data.cautions.excerpt import centre, take_excerpt
from ooc_precision.data.source import Caution, Source
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import CHANCE_NEIGHBOURS, chance_correlation

_VALUES, _FEWEST_VARIABLES, _MOST_VARIABLES = 2**19, 32, 256
_FEWEST_SAMPLES = 20
_SHIFT = 0.382  # of the samples. No short period divides it.
# Scrambled pairs must pass this many times as often as they should, and this many more...
_EXCESS, _LEAST_COUNT = 4, 10
_WORTH_SAYING = 0.25  # ...and make this share of the pairs that pass in the data.
_TAILS = (
    "heavy tails or rare values",
    "Give a larger --alpha, leave out variables that are nearly always 0, or for outliers use "
    "--transform nonparanormal.",
)
_MEMORY = (
    "samples that resemble their neighbours, as in a time series",
    "Give a larger --alpha, or thin the samples.",
)


def chance_cautions(source: Source, run: Run) -> list[str]:
    if source.n_samples < _FEWEST_SAMPLES or source.n_variables < 2:
        return []
    most = int(np.clip(_VALUES // source.n_samples, _FEWEST_VARIABLES, _MOST_VARIABLES))
    with np.errstate(all="ignore"):
        centred = centre(take_excerpt(source, None, run, most).values)[0]
        z = np.nan_to_num(centred / np.linalg.norm(centred, axis=0)).astype(np.float32)
    n, probability = len(z), CHANCE_NEIGHBOURS / (source.n_variables - 1)
    level, found = chance_correlation(n, probability), _magnitudes(z, z)
    expected = _EXCESS * probability * len(found) + _LEAST_COUNT
    least = max(expected, _WORTH_SAYING * np.count_nonzero(found > level))
    flipped = np.where(np.random.default_rng(0).random(z.shape) < 0.5, z, -z)
    for (cause, remedy), left, right in (
        (_TAILS, flipped, flipped),
        (_MEMORY, z, np.roll(z, int(_SHIFT * n), axis=0)),
    ):
        if (count := np.count_nonzero(_magnitudes(left, right) > level)) > least:
            times = float(f"{count / (probability * len(found)):.1g}")
            return [
                Caution(
                    f"Many edges may be due to chance. The data has {cause}, so unrelated pairs "
                    f"pass the default alpha about {times:,.0f} times as often as it allows for. "
                    f"{remedy}"
                )
            ]
    return []


def _magnitudes(left: Array, right: Array) -> Array:
    """Of the products of two different columns, once for each pair."""
    return np.asarray(abs(left.T @ right)[~np.tri(left.shape[1], dtype=bool)])
