"""What turns a serial estimator into one that runs on every rank."""

import dataclasses
import os
from typing import Any, ClassVar, cast

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.adjustment import Removal
from ooc_precision.data.beside.covariates import possible_names
from ooc_precision.data.beside.reading import names_file
from ooc_precision.data.source import Source
from ooc_precision.data.transforms import CHANGES
from ooc_precision.data.views import SampleSubset
from ooc_precision.estimators.base import PrecisionEstimator
from ooc_precision.parameters.declaration import parameter, parameterized, parameters_of
from ooc_precision.parameters.resources import Resources
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.solution import Solution

from .covariance import DealtCovariance
from .leader import Leader, round_alike
from .prepare import prepare, prepare_dealt
from .ranks import Ranks
from .run import RankRun
from .shards import (
    Shards,
    check_same_input,
    continued,
    in_shard,
    names_shards,
    own_covariates,
    own_input,
)

_UNSPLIT = "Every rank read all of this input and screened all pairs; only the solve was shared."
_UNLIKE = "The ranks differ in CPU or libraries, so rank 0 solved alone, and they shared only S."


@parameterized
class OverRanks(Resources):
    """Goes before a serial estimator among the bases. Parameters added there become flags."""

    #: The public class that this one runs, and which receives the result.
    serial: ClassVar[type]

    sharded: bool = parameter(
        False,
        bool,
        "Each rank's input holds other samples. Implied by {rank} in the path.",
        defines_problem=False,
    )

    def _new_run(self) -> Run:
        return RankRun(
            self.ranks, self.memory, self.threads, self.checkpoint, self.max_time, self.progress
        )

    def fit_into(self, model: Any, ranks: Ranks, data: Any, y: Any = None, **beside: Any) -> None:
        """Fit, and leave the result in a serial `model`, also after Ctrl-C."""
        self.ranks = ranks
        self._check_same_call()
        try:
            cast(Any, self).fit(data, y, **beside)
            self.traffic_ = np.array(
                ranks.uncounted().allgather(dataclasses.astuple(ranks.traffic))
            )
        finally:
            if fitted := {name: value for name, value in vars(self).items() if name.endswith("_")}:
                for stale in [name for name in vars(model) if name.endswith("_")]:
                    delattr(model, stale)
                vars(model).update(fitted)

    def as_serial(self) -> Any:
        return self.serial(**{name: getattr(self, name) for name, *_ in parameters_of(self.serial)})

    def _check_same_call(self) -> None:
        mine = {
            name: value
            for name, _, spec in parameters_of(self)
            if isinstance(value := getattr(self, name), str | int | float | None)
            and (spec.defines_problem or name == "sharded")
        }
        for name, value in self.ranks.uncounted().broadcast(mine).items():
            if repr(value) != repr(own := getattr(self, name, None)) and value != own:
                raise InputError(
                    f"{name} is {own!r} on rank {self.ranks.rank} and {value!r} on rank 0. "
                    "Give every rank the same parameters."
                )


@parameterized
class PrecisionOverRanks(OverRanks, PrecisionEstimator):
    """The serial solver runs on every rank, over a covariance and a run that share the work."""

    def _open(self, data: Any, run: Run, covariates: Any = None) -> Source:
        self._check_reading(covariates)
        control, sharded = cast(RankRun, run).control, self.sharded or names_shards(data)
        if sharded:
            self._check_shardable()
        source = self._open_own(data, covariates, sharded, cast(RankRun, run))
        if sharded and self.data_transform in CHANGES:
            source = continued(source, control)
        with cast(RankRun, run).apart():
            source = self._transformed(source, run)
        if sharded:
            return Shards(source, control)
        check_same_input(source, control)
        return source

    def _open_own(self, data: Any, covariates: Any, sharded: bool, run: RankRun) -> Source:
        """Covariates are a shard's own if they are given as it is, and else those of all shards."""
        if names_shards(covariates) and not sharded:
            raise InputError("The covariates are in shards and the data is not. Give one table.")
        in_memory = not isinstance(covariates, str | os.PathLike | None)
        is_table = in_memory and not possible_names(covariates)
        of_all = sharded and (names_file(covariates) or (is_table and names_shards(data)))
        data, covariates = (own_input(given, run.control) for given in (data, covariates))
        with run.apart():
            if of_all:
                source = self._open_input(data, run, keep_row_names=True)
            else:
                source = self._open_with(data, covariates, run)
        if of_all:
            source.covariates = own_covariates(source, covariates, self._hints.gaps, run)
        with run.apart():
            return self._as_samples(source, run)

    def _check_shardable(self) -> None:
        select = getattr(self, "select", None)
        for flag, given in {
            "--precomputed": self.precomputed,
            "--missing pairwise": self.missing == "pairwise",
            "--stability": self.stability,
            f"--select {select}": select in ("cv", "stars"),
        }.items():
            if given:
                raise InputError(f"{flag} cannot work on shards. Join them into one file.")

    def _removal(self, source: Source, run: Run) -> Removal | None:
        """Unlike ranks could find different bases of the same covariates."""
        removal = super()._removal(source, run)
        return removal and cast(RankRun, run).control.broadcast(removal)

    def _form(self, source: Source, removal: Removal | None, run: Run) -> Prepared:
        if self.precomputed or self.missing == "pairwise":
            if _UNSPLIT not in source.notes and cast(RankRun, run).ranks.size > 1:
                source.notes.append(_UNSPLIT)
            return super()._form(source, removal, run)
        if self._keeps_gaps or self._takes_ranks or self._keeps_samples:
            fill, scores = self._keeps_gaps, self._takes_ranks
            return prepare_dealt(
                source, self.standardize, cast(RankRun, run), fill, scores, removal
            )
        return prepare(source, self.standardize, cast(RankRun, run), removal)

    @property
    def _solves_in_step(self) -> bool:
        """Whether `_solve` branches only on what ranks exchange, and so suits unlike ranks."""
        return False

    def _fit_prepared(self, source: Source, prepared: Prepared, run: Run) -> Solution:
        if round_alike(run := cast(RankRun, run)):
            return super()._fit_prepared(source, prepared, run)
        solution, fitted, notes, run.screen_kernel = self._led_by_first(source, prepared, run)
        vars(self).update(fitted)
        source.notes[:] = notes
        prepared.scale[:] = run.control.broadcast(prepared.scale)  # Rank 0's is that of the result.
        return solution

    def _led_by_first(self, source: Source, prepared: Prepared, run: RankRun) -> Any:
        """Rank 0 fits the serial estimator, whose collective steps become orders."""

        def shared(own: Prepared) -> Prepared:
            return dataclasses.replace(own, covariance=leader.share(own.covariance))

        def prepare_subset(_: Covariance, rows: Any) -> Prepared:
            return shared(self._prepare(SampleSubset(source, rows), run))

        def fit_alone() -> Any:
            model = self.as_serial()
            vars(model).update(vars(self))
            model._prepare = lambda part, _: leader.order("prepare", whole.covariance, part._rows)
            # An S that each rank worked out for itself would differ in its last bits.
            own_s = self.precomputed or self.missing == "pairwise" or prepared.adjustment
            dealt = isinstance(prepared.covariance, DealtCovariance)
            if self._solves_in_step and (dealt or not own_s):
                model._solve = lambda *arguments: leader.order("solve", *arguments[:-1])
            else:
                source.notes.append(_UNLIKE)
            solution = model._fit_prepared(source, whole, run)
            fitted = {name: value for name, value in vars(model).items() if name.endswith("_")}
            return solution, fitted, source.notes, run.screen_kernel

        def solve(*arguments: Any) -> Solution:
            return cast(Any, self)._solve(*arguments, run)

        leader = Leader(run, {"prepare": prepare_subset, "solve": solve})
        whole = shared(prepared)
        return leader.decide(fit_alone)

    def _examine(self, source: Source, std: Array | None, run: Run) -> list[str]:
        """One rank examines a whole input. Of shards, the first that has anything to say speaks."""
        control, found = cast(RankRun, run).control, []
        with cast(RankRun, run).apart():
            if isinstance(source, Shards):
                found = super()._examine(source.own, std, run)
            elif control.rank == 0:
                found = super()._examine(source, std, run)
        for rank, own in enumerate(control.allgather(found)):
            if own:
                return in_shard(own, rank) if isinstance(source, Shards) else own
        return []

    def _keep(self, solution: Any, source: Source, prepared: Prepared, run: Run) -> None:
        super()._keep(solution, source, prepared, run)
        peak = cast(RankRun, run).control.reduce(self.report_.peak_memory, max)
        self.report_ = dataclasses.replace(self.report_, peak_memory=peak)
