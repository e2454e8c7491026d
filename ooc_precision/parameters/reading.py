"""The parameters that say how the input becomes S."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.covariance.prepare import (
    Prepared,
    check_shape,
    prepare,
    prepare_incomplete,
    prepare_precomputed,
    prepare_variables,
)
from ooc_precision.data.adjustment import (
    Adjusted,
    Adjustment,
    Basis,
    Levels,
    Removal,
    design_matrix,
    levels_of,
)
from ooc_precision.data.beside.covariates import possible_names, with_covariates
from ooc_precision.data.cautions.examine import code_cautions, graph_cautions
from ooc_precision.data.hints import Hints, parse_gap_codes, parse_separator
from ooc_precision.data.missing import (
    Checked,
    Filled,
    complete_samples,
    shows_empty_samples_cheaply,
    without_empty_samples,
)
from ooc_precision.data.nonparanormal import LikeTraining, normal_scores
from ooc_precision.data.opening import open_source
from ooc_precision.data.source import Source
from ooc_precision.data.square import AS_PRECOMPUTED, is_triangle, whole_matrix
from ooc_precision.data.tables.grid import table_behind
from ooc_precision.data.transforms import TRANSFORMS, transformed
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run


class Learnt(NamedTuple):
    """What a fit took from its samples, and applies to others."""

    mean: Array
    quantiles: Array | None
    adjustment: Adjustment | None
    levels: Levels

    @staticmethod
    def of(source: Source, prepared: Prepared) -> "Learnt":
        levels = levels_of(source.covariates)
        return Learnt(prepared.mean, prepared.quantiles, prepared.adjustment, levels)


@parameterized
class Opening:
    """How the input becomes a matrix of samples and variables."""

    transpose: bool = parameter(False, bool, "Rows of the input are variables, not samples.")
    header: str = parameter(
        "auto",
        str,
        "Whether a text file or a sheet has a row of names above the numbers.",
        choices=("auto", "yes", "no"),
    )
    labels: str | None = parameter(
        None,
        str,
        "Columns of a table that are not data, by name or by number from 1, separated by commas; "
        "or none. By default, those that look like IDs or annotation. Columns of text are always "
        "left out.",
    )
    decimal: str | None = parameter(
        None,
        str,
        "The decimal mark in a text file. By default it is recognised.",
        choices=(".", ","),
    )
    separator: str | None = parameter(
        None,
        str,
        "What separates the cells of a text file: a character, tab or space. By default it is "
        "recognised.",
    )
    # A checkpoint tells codes apart by the data that they leave.
    missing_values: Any = parameter(
        None,
        object,
        "Further codes for a gap, such as -99: numbers or words, separated by commas.",
        defines_problem=False,
    )
    missing: str | None = parameter(
        None, str, "drop leaves out the samples that have a gap.", choices=("drop",)
    )
    # A checkpoint tells masks apart by the data that they leave.
    mask: Any = parameter(
        None,
        object,
        "The voxels or vertices of an image to use: those where this image is not 0. By default, "
        "those that vary.",
        defines_problem=False,
    )

    @property
    def _hints(self) -> Hints:
        return Hints(
            self.header,
            self.labels,
            self.decimal,
            mask=self.mask,
            separator=parse_separator(self.separator),
            gaps=parse_gap_codes(self.missing_values),
            missing=self.missing,
        )

    @property
    def _keeps_gaps(self) -> bool:
        return self._hints.keeps_gaps

    def _open_input(self, data: Any, run: Run, **known: Any) -> Source:
        """All samples of the input. `known` are further hints."""
        return open_source(data, run, self.transpose, dataclasses.replace(self._hints, **known))

    def _without_empty(self, source: Source, run: Run) -> Source:
        """A large plain matrix is not read for this alone: its refusal names --missing drop."""
        wanted = self.missing or table_behind(source)[0] or shows_empty_samples_cheaply(source)
        return without_empty_samples(source, run) if wanted else source

    def _complete(self, source: Source, run: Run) -> Source:
        if self.missing != "drop":
            return source
        table = source.covariates
        also = None if table is None else table.at(source.input_rows()).incomplete()
        return complete_samples(source, run, also)

    def _look_for_codes(self, source: Source, run: Run) -> list[str]:
        return code_cautions(source, "" if self.missing else " --missing drop", run)


@parameterized
class Reading(Opening):
    standardize: bool = parameter(
        True, bool, "Fit the correlation matrix, on whose scale alpha and tol then are."
    )
    precomputed: bool = parameter(
        False, bool, "The input is a covariance or correlation matrix. Needs n_samples."
    )
    n_samples: int | None = parameter(
        None, int, "How many samples a precomputed matrix came from.", at_least=2
    )
    missing: str | None = parameter(
        None,
        str,
        "Accept missing values: drop the samples that have any, fill in each variable's mean, or "
        "use for each pair the samples that have both. By default they are refused.",
        choices=("drop", "mean", "pairwise"),
    )
    # scikit-learn takes anything with an attribute `transform` for a transformer.
    data_transform: str | None = parameter(
        None,
        str,
        "nonparanormal takes the normal scores of each variable's ranks. For counts: clr takes "
        "centred log-ratios, and log-counts log(1 + counts per 10,000). For series: returns takes "
        "log returns, and difference the changes.",
        choices=("nonparanormal", *TRANSFORMS),
        flag="--transform",
    )
    factors: int = parameter(
        0,
        int,
        "Take out this many principal components of the standardised data, after any covariates.",
        at_least=0,
    )
    assume_centered: bool = parameter(False, bool, "The mean is known to be 0: do not subtract it.")

    @property
    def _takes_ranks(self) -> bool:
        """That transform is learnt from the samples. The others are part of opening them."""
        return self.data_transform == "nonparanormal"

    def _open(self, data: Any, run: Run, covariates: Any = None) -> Source:
        self._check_reading(covariates)
        source = self._open_with(data, covariates, run)
        return self._transformed(self._as_samples(source, run), run)

    def _open_with(
        self,
        data: Any,
        covariates: Any,
        run: Run,
        wanted: Collection[str] | None = None,
        **known: Any,
    ) -> Source:
        """All samples of the input, with their covariates, or with those that are `wanted`."""
        if covariates is None:
            return self._open_input(data, run, **known)
        names, labelled = (
            frozenset(possible_names(covariates)),
            not isinstance(covariates, np.ndarray),
        )
        source = self._open_input(data, run, covariates=names, keep_row_names=labelled, **known)
        return with_covariates(source, covariates, self._hints.gaps, run, wanted)

    def _transformed(self, source: Source, run: Run) -> Source:
        return self._complete(transformed(source, self.data_transform, run), run)

    @property
    def _hints(self) -> Hints:
        return dataclasses.replace(super()._hints, precomputed=self.precomputed)

    def _check_reading(self, covariates: Any) -> None:
        if self.precomputed and self.n_samples is None:
            raise InputError(
                "--precomputed needs --n-samples (n_samples in Python): the number of samples "
                "that the matrix came from."
            )
        if self.n_samples is not None and not self.precomputed:
            raise InputError("--n-samples goes with --precomputed. Add that, or leave it out.")
        of_samples = {
            "--missing": self.missing,
            "--transform": self.data_transform,
            "--covariates": covariates is not None,
            "--factors": self.factors,
        }
        if self.precomputed and (flags := [flag for flag, given in of_samples.items() if given]):
            raise InputError(
                f"{flags[0]} needs the samples, not a precomputed matrix. Leave it out."
            )
        if self.assume_centered and (covariates is not None or self.missing == "pairwise"):
            other = "--missing pairwise" if covariates is None else "--covariates"
            raise InputError(f"{other} estimates the mean, so leave out --assume-centered.")

    def _as_samples(self, source: Source, run: Run) -> Source:
        if self.precomputed:
            return whole_matrix(source)
        source = self._without_empty(source, run)
        if self.missing is None and is_triangle(source):
            raise InputError(f"{source.label} is a triangle with gaps beside it. {AS_PRECOMPUTED}")
        return source

    def _examine(self, source: Source, std: Array | None, run: Run) -> list[str]:
        """What to warn of in the samples. `std` is that of all of them, if it is known."""
        if self.precomputed:
            return []
        accept = "" if self.missing else " --missing pairwise"
        return graph_cautions(source, self.data_transform, accept, std, run)

    def _prepare(self, source: Source, run: Run) -> Prepared:
        """S from `source` or a subset of its samples. Sets nothing on the estimator."""
        if self.precomputed:
            return self._form(source, None, run)
        check_shape(source)
        removal = self._removal(source, run)
        prepared = self._form(source, removal, run)
        prepared.covariance.degrees_used = removal.degrees if removal else 0
        return prepared

    def _removal(self, source: Source, run: Run) -> Removal | None:
        if source.covariates is None and not (self.factors or self.assume_centered):
            return None
        basis = Basis.of(design_matrix(source, levels_of(source.covariates), run))
        removal = Removal(basis, int(self.factors), not self.assume_centered)
        removal.check_room(source.n_samples, source.n_variables)
        return removal

    @property
    def _keeps_samples(self) -> bool:
        """Whether tall data, which is otherwise reduced to S, must stay as it is."""
        return False

    def _form(self, source: Source, removal: Removal | None, run: Run) -> Prepared:
        if self.precomputed:
            return prepare_precomputed(source, int(self.n_samples or 0), self.standardize, run)
        quantiles = None
        if self._takes_ranks:
            source, quantiles = normal_scores(source, self._keeps_gaps, run)
        if self.missing and self._keeps_gaps:
            prepared = prepare_incomplete(source, self.missing, self.standardize, run, removal)
        elif self._keeps_samples and source.n_samples > source.n_variables:
            prepared = prepare_variables(source, self.standardize, run, removal)
        else:
            prepared = prepare(source, self.standardize, run, removal)
        return dataclasses.replace(prepared, quantiles=quantiles)

    def _held_out(self, source: Source, learnt: Learnt, run: Run) -> Source:
        """New samples, treated like the training data."""
        source = Checked(source, self._keeps_gaps)
        if learnt.quantiles is not None:
            source = LikeTraining(source, learnt.quantiles)
        if self._keeps_gaps:
            source = Filled(source, learnt.mean)
        if learnt.adjustment is None:
            return source
        design = design_matrix(source, learnt.levels, run)
        return Adjusted(source, learnt.mean, learnt.adjustment, design)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = self.missing is not None
        tags.input_tags.pairwise = self.precomputed
        return tags
