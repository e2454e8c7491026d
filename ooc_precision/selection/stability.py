"""For each edge, the share of subsamples whose fit keeps it."""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.graph.network import Network
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.memory import peak_memory
from ooc_precision.runtime.progress import Phase
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.solution import Solution

COLUMN = "stability"
# At the same penalty, smaller subsamples have many times the chance edges of the whole data.
_SHARE = 0.8
LEAST_SAMPLES = 4
_ROOM = 3  # times the peak of the whole fit, for each fit that runs beside others

#: What a fit found, as `edge_keys`, under the heading of the column for its shares.
Findings = Mapping[str, Array]


@dataclass(frozen=True)
class Subsampling:
    n_samples: int
    size: int
    seed: int
    #: The findings of the first subsamples, if they were fitted before.
    known: Sequence[Findings] = ()

    @staticmethod
    def usual(n_samples: int, seed: int) -> "Subsampling":
        return Subsampling(n_samples, int(_SHARE * n_samples), seed)

    def draw(self, count: int) -> Iterator[Array]:
        """The rows of each subsample, which do not depend on how many follow."""
        rng = np.random.default_rng(self.seed)
        for _ in range(count):
            yield np.sort(rng.choice(self.n_samples, self.size, replace=False))


def edge_keys(matrix: sp.csr_array, scale: Array) -> Array:
    """A number for each edge, the same whichever variables were constant and left out."""
    edges, kept = Network(matrix, symmetric=False).edges(), np.flatnonzero(scale)
    return np.asarray(kept[edges.source] * len(scale) + kept[edges.target])


def with_shares(
    solution: Solution,
    findings: Findings,
    scale: Array,
    subsampling: Subsampling,
    count: int,
    refit: Callable[[Array], tuple[Findings, bool]],
    run: Run,
) -> Solution:
    """Add the shares to a solution. `refit` gives the findings on some rows, and if it converged.

    If a fit fails or is stopped, the shares are those of the subsamples that ended.
    """
    votes = {name: np.zeros(len(keys)) for name, keys in findings.items()}
    draws, turn, cautions = enumerate(subsampling.draw(count)), threading.Lock(), []
    converged: list[bool] = []

    def fit_next(phase: Phase) -> None:
        with turn:
            number, rows = next(draws)
        if number < len(subsampling.known):
            found, optimal = subsampling.known[number], True
        else:
            found, optimal = _resumed(refit, rows, number, run)
        with turn:
            for name, keys in findings.items():
                votes[name] += np.isin(keys, found[name], assume_unique=True)
            converged.append(optimal)
            phase.advance()

    try:
        with run.phase("Stability", count, "fits") as phase:
            list((run.map if _side_by_side(count, run) else map)(fit_next, [phase] * count))
    except Stopped:
        cautions.append(f"Stopped after {len(converged)} of the {count} subsamples for stability.")
    except InputError as error:
        cautions.append(
            f"Stability ended after {len(converged)} of the {count} subsamples, as one failed: "
            f"{error}"
        )
    done, short = len(converged), converged.count(False)
    if short:
        cautions.append(f"The fits to {short} of the subsamples did not converge.")
    shares = {name: _matrix(findings[name], votes[name] / done, scale) for name in votes if done}
    note = f"Stability is an edge's share of {done} subsamples of {subsampling.size:,}."
    return dataclasses.replace(
        solution.annotated([note] * bool(done), cautions),
        edge_values={**solution.edge_values, **shares},
        unfinished=solution.unfinished or ("stability" if cautions else None),
    )


def _side_by_side(count: int, run: Run) -> bool:
    """Whether each thread may take fits of its own, as parts of every fit keep only one busy.

    Ranks must take their steps together, and a checkpoint follows one fit at a time.
    """
    alone = type(run) is not Run or run.checkpoint.enabled or run.threads > count
    return not alone and run.budget.fits(_ROOM * run.threads * peak_memory())


def _resumed(
    refit: Callable[[Array], tuple[Findings, bool]], rows: Array, number: int, run: Run
) -> tuple[Findings, bool]:
    name = f"stability-{number}"
    if (saved := run.checkpoint.load(name)) is not None:
        return saved, True
    run.check()
    with run.checkpoint.scope(name):
        found, converged = refit(rows)
    if converged:
        run.checkpoint.save(name, **found)
    else:
        run.check()
    return found, converged


def _matrix(keys: Array, values: Array, scale: Array) -> sp.csr_array:
    """Over the variables that are not constant, as a solution is."""
    place, size = np.cumsum(scale != 0) - 1, np.count_nonzero(scale)
    rows, columns = (place[end].astype(np.int32) for end in np.divmod(keys, len(scale)))
    return sp.csr_array((values, (rows, columns)), (size, size))
