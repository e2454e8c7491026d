"""What is taken out of the variables before S is formed, and out of new samples after it."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ooc_precision.data.sample_table import SampleTable, as_categories, gaps_in
from ooc_precision.data.source import Source, View, listing, quoted
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

#: Each covariate's categories, or None for a number.
Levels = Mapping[str, list[str] | None]

_COLLINEAR = 1e-6  # A direction this weak among the covariates is their rounding to float32.
_EXPLAINED = 2e-6  # A residual this small, as a share of the variable, is rounding too.


def levels_of(table: SampleTable | None) -> dict[str, list[str] | None]:
    return {
        name: sorted(set(column.tolist()) - {None}) if column.dtype == object else None
        for name, column in (table.columns.items() if table else ())
    }


def _width(levels: Levels) -> int:
    return sum(1 if names is None else len(names) for names in levels.values())


def design_matrix(source: Source, levels: Levels, run: Run) -> Array:
    """A row for each sample, and a column for each number and each category."""
    if source.covariates is None:
        return np.empty((source.n_samples, 0))
    table, n = source.covariates.at(source.input_rows()), source.n_samples
    width = _width(levels)
    run.budget.require(40 * n * width, f"{width:,} covariates and categories", "give fewer")
    parts = []
    for name, names in levels.items():
        column = table.columns[name]
        unusable = gaps_in(column) if column.dtype == object else ~np.isfinite(column)
        if len(gaps := np.flatnonzero(unusable)):
            raise InputError(
                f"The covariate {quoted(name)} has a gap or an infinity at "
                f"{listing(map(source.describe_sample, gaps.tolist()), len(gaps))}, counting from "
                "0. Fill it in, or use --missing drop."
            )
        parts.append(_numbers(name, column) if names is None else _indicators(name, column, names))
    return np.hstack(parts, dtype=np.float64)


def _numbers(name: str, column: Array) -> Array:
    if column.dtype == object:
        raise InputError(f"The covariate {quoted(name)} was a number in the fit. Give numbers.")
    return column[:, None]


def _indicators(name: str, column: Array, names: list[str]) -> Array:
    places, texts = {text: k for k, text in enumerate(names)}, as_categories(column).tolist()
    if unknown := sorted(set(texts) - set(names)):
        raise InputError(
            f"The covariate {quoted(name)} has the category {quoted(unknown[0])}, whose effect the "
            f"fit did not see. It had {listing(map(quoted, names), len(names))}. Fit again with it."
        )
    return np.array([places[text] for text in texts])[:, None] == np.arange(len(names))


class Basis(NamedTuple):
    """Orthonormal columns that span the centred covariates: (design - centre) @ mixture."""

    vectors: Array
    centre: Array
    mixture: Array

    @staticmethod
    def of(design: Array) -> "Basis":
        """With collinear covariates, slopes come out as the smallest that fit."""
        if not design.size:
            return Basis(design, np.empty(0), np.empty((0, 0)))
        # About the first sample, so that a constant covariate is exactly zero.
        offset = (centred := design - design[0]).mean(axis=0)
        centred -= offset
        norms = np.linalg.norm(centred, axis=0)
        unit = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        left, sizes, right = scipy.linalg.svd(centred * unit, full_matrices=False)
        rank = np.count_nonzero(sizes > _COLLINEAR)
        mixture = unit[:, None] * right[:rank].T / sizes[:rank]
        return Basis(np.ascontiguousarray(left[:, :rank]), design[0] + offset, mixture)


@dataclass(frozen=True)
class Removal:
    """What to take out of some samples, where that is not simply their mean."""

    basis: Basis
    factors: int
    centre: bool

    @property
    def degrees(self) -> int:
        return self.basis.vectors.shape[1] + self.factors

    def check_room(self, n_samples: int, n_variables: int) -> None:
        if self.factors >= n_variables:
            raise InputError(
                f"{self.factors:,} factors leave nothing of {n_variables:,} variables. Ask for "
                "fewer."
            )
        if self.degrees and n_samples - self.degrees < 3:
            raise InputError(
                f"The covariates take {self.degrees - self.factors:,} degrees of freedom and the "
                f"factors {self.factors:,}, which leaves too few of {n_samples:,} samples for a "
                "graph. Give fewer; each category of a text column takes one."
            )


@dataclass(frozen=True)
class Adjustment:
    """What a `Removal` found. Each array but the first has a last axis over the variables."""

    covariate_mean: Array
    slopes: Array
    #: Orthonormal rows, on the variables divided by `component_scale`.
    components: Array
    #: The standard deviations after the covariates were taken out.
    component_scale: Array

    def check_sizes(self, levels: Levels, n_variables: int) -> None:
        m, p, k = _width(levels), n_variables, len(self.components)
        if [part.shape for part in vars(self).values()] != [(m,), (m, p), (k, p), (p,)]:
            raise ValueError("the parts of its adjustment differ in size")


def unexplained(std: Array, raw_std: Array, mean: Array, dtype: np.dtype) -> Array:
    """The residuals' standard deviations, and 0 where nothing but rounding is left."""
    noise = np.maximum(_EXPLAINED * raw_std, np.finfo(dtype).eps * abs(mean))
    return np.where((std > noise) | (std > raw_std / 2), std, 0.0) * (raw_std > 0)


def reciprocal(values: Array) -> Array:
    """0 for 0, so that a constant variable takes no part."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


class Adjusted(View):
    """New samples, less what the covariates and factors of a fit explain. They keep their mean."""

    def __init__(self, inner: Source, mean: Array, found: Adjustment, design: Array) -> None:
        super().__init__(inner, np.float64)
        self._mean, self._found, self._design = mean, found, design - found.covariate_mean

    def read(self, samples: slice, variables: slice) -> Array:
        found, everything = self._found, slice(0, self.n_variables)
        block = self.inner.read(samples, everything) - self._design[samples] @ found.slopes
        scores = ((block - self._mean) * reciprocal(found.component_scale)) @ found.components.T
        block -= (scores @ found.components) * found.component_scale
        return block[:, variables]


def describe_adjustment(source: Source, found: Adjustment, degrees: int, gone: Array) -> list[str]:
    """Notes for the report. `gone` are the variables of which nothing is left."""
    kinds = [
        f"{quoted(name)} ({'a number' if names is None else f'{len(names):,} categories'})"
        for name, names in levels_of(source.covariates).items()
    ]
    taken = [f"the covariates {listing(kinds, len(kinds), 8)}"] * bool(kinds)
    if count := len(found.components):
        taken.append(f"{count:,} principal component{'s' * (count > 1)}")
    if not taken:
        return []
    notes = [
        f"Took out {' and then '.join(taken)}, which leaves {source.n_samples - degrees - 1:,} of "
        f"{source.n_samples - 1:,} degrees of freedom."
    ]
    if len(gone):
        names = listing(map(source.describe_variable, gone.tolist()), len(gone))
        notes.append(f"Nothing is left of {names}, which now counts as constant.")
    return notes


def digest_of(source: Source, run: Run) -> str | None:
    """What tells one set of covariates from another, for a checkpoint."""
    design = design_matrix(source, levels_of(source.covariates), run)
    digest = hashlib.sha256(design.tobytes()).hexdigest()[:16]
    return f"{design.shape[1]} columns, {digest}" if design.size else None
