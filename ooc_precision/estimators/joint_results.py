"""What can be done with the graphs of several groups."""

import copy
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.grouped import GroupedCovariance, PreparedGroups, stacked
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.grouped import Labelled, as_grouped, named, several_inputs
from ooc_precision.data.source import Source, listing
from ooc_precision.data.transforms import CHANGES
from ooc_precision.estimators.base import in_data_units
from ooc_precision.estimators.penalized import PenalizedEstimator
from ooc_precision.graph import picture
from ooc_precision.graph.differences import mean_of, partial_correlations
from ooc_precision.graph.export import export
from ooc_precision.graph.network import Network
from ooc_precision.parameters.declaration import parameterized
from ooc_precision.parameters.grouped import GroupedReading
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, check_writable
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

DIFFERENCE, DIFFERENCE_SHARE = "difference", "difference_stability"
_MATRIX_SUFFIXES = (".npz", ".mtx")


def pooled_scale(scales: Array) -> Array:
    """The root mean variance over the groups in which a variable varies."""
    largest = scales.max(axis=0)
    shares = np.square(scales / np.where(largest > 0, largest, 1)).sum(axis=0)
    return largest * np.sqrt(shares / np.maximum(np.count_nonzero(scales, axis=0), 1))


def _heading(label: Any) -> str:
    return f"partial_correlation_{label}"


@parameterized
class JointResults(GroupedReading, PenalizedEstimator):
    """`precision_` is the mean of the groups, so what reads one graph sees all their edges."""

    _attributes: ClassVar = {
        "groups_ : ndarray": "The labels. They are sorted, unless they came as an ordered "
        "categorical, or the groups as several inputs.",
        "precisions_ : list of scipy.sparse.csr_array": "The estimate for each group, in its units."
        " `precision_` is their mean on the scale of S, in pooled units, and has all their edges.",
        "locations_, scales_ : ndarray": "A row for each group, of which `location_` and `scale_` "
        "are the pooled values.",
        "learnt_ : list of dict": "Each group's own `adjustment_` and `quantiles_`, if it has any.",
    }

    if TYPE_CHECKING:

        def _declare_groups(self) -> None:
            self.groups_: Array
            self.precisions_: list[sp.csr_array]
            self.locations_: Array
            self.scales_: Array
            self.learnt_: list[dict[str, Any]]
            self.beta_: float

    def differences(self) -> "pd.DataFrame":
        """The edges that differ between the groups, by falling `difference`.

        That is the range of an edge's partial correlations, and `strongest` is the group with the
        largest in size. Under the fused penalty, an edge differs unless all its entries are fused.
        Under the group penalty it differs if a group lacks it or has the other sign, or if the
        range exceeds three standard errors.
        """
        import pandas as pd

        return pd.DataFrame(self._differences())

    def _differences(self) -> dict[str, Array]:
        network = self._network()
        table = network.table(network.edges())
        order = np.argsort(-table[DIFFERENCE], kind="stable")[: np.count_nonzero(table[DIFFERENCE])]
        own = {name: table[name] for name in map(_heading, self.groups_)}
        strongest = self.groups_[abs(np.array(list(own.values()))).argmax(axis=0)]
        columns = {name: table[name] for name in ("source", "target", DIFFERENCE)}
        columns |= {"strongest": strongest} | own
        columns |= {name: table[name] for name in ("stability", DIFFERENCE_SHARE) if name in table}
        return {name: column[order] for name, column in columns.items()}

    def save(self, path: PathLike) -> None:
        """As for one graph. Files of edges have a partial correlation for each group, and .npz and
        .mtx files hold `precisions_` one above the other, the first on top."""
        if Path(path).suffix.lower() not in _MATRIX_SUFFIXES:
            return super().save(path)
        self._network()
        check_writable(path)
        self._export_stacked(sp.vstack(self.precisions_, "csr"), path)

    def _export_stacked(self, precision: sp.csr_array, path: PathLike) -> None:
        if Path(path).suffix.lower() not in _MATRIX_SUFFIXES:
            raise InputError(
                f"Cannot write {path}: a point of a joint path is only its matrices. End it in "
                ".npz or .mtx, or use fit --alpha."
            )
        export(Network(precision, self._network().names, symmetric=False), path)

    def plot(self, path: PathLike | None = None, *, clusters: Any = None, seed: int = 0) -> Any:
        """Draw the groups on one layout, with shared and own edges told apart.

        Returns the Matplotlib figure, after saving it if `path` is given. `clusters` has a label
        for each variable; by default they are those of `cluster()`.
        """
        if path is not None:
            picture.check_picture_path(path)
        network = self._network()
        clusters = self.cluster(seed=seed) if clusters is None else clusters
        table = network.table(network.edges())
        values = np.array([table[_heading(label)] for label in self.groups_])
        groups = picture.Groups(self.groups_.tolist(), values, table[DIFFERENCE])
        budget, curve = self._plain_run().budget, self._curve()
        return picture.draw_groups(
            network, groups, clusters, self._title(), curve, seed, path, budget
        )

    def _title(self) -> str:
        penalty = self.get_params()["penalty"]
        return f"{super()._title()}, with the {penalty} penalty at beta {self.beta_:.4g}"

    def mahalanobis(self, X: Any, *, groups: Any = None, covariates: Any = None) -> Array:
        """The squared Mahalanobis distance of each sample from the mean of its group.

        X and `groups` are as for `fit`, but need not have every group.
        """
        return self._scored(X, groups, covariates)[0]

    def score(self, X: Any, y: Any = None, *, groups: Any = None, covariates: Any = None) -> float:
        """The mean Gaussian log-likelihood of the samples, each under the estimate of its group."""
        return self._mean_likelihood(self._scored(X, groups, covariates)[1])

    def _mean_likelihood(self, parts: list[tuple[Any, Array]]) -> float:
        counts = [np.count_nonzero(~np.isnan(distances)) for _, distances in parts]
        each = [model._log_likelihood(distances) for model, distances in parts]
        return float(np.average(each, weights=counts))

    def _scored(
        self, X: Any, groups: Any, covariates: Any
    ) -> tuple[Array, list[tuple[Any, Array]]]:
        """The distances of all samples; and each group that has any, with its own."""
        self._network()
        inputs = several_inputs(X, groups)
        if inputs is None and groups is None:
            if len(self.groups_) > 1:
                raise InputError("Each group has its own estimate. Give the samples' groups too.")
            inputs = {self.groups_[0]: X}
        if inputs is not None:
            models, plain = map(self._of_group, inputs), PenalizedEstimator.mahalanobis
            each = zip(models, inputs.values(), strict=True)
            parts = [(model, plain(model, data, covariates=covariates)) for model, data in each]
            return np.concatenate([distances for _, distances in parts]), parts
        with self._plain_run() as run:
            given = (
                self._of_group(self.groups_[0])._with_groups(groups)._open_new(X, covariates, run)
            )
            kept = given if self._keeps_gaps else self._without_empty(given, run)
            everyone, parts = np.full(given.n_samples, np.nan), []
            for label, part in cast(Labelled, given).split(kept, self.missing == "drop").items():
                model, used = self._of_group(label), self._transformed(part, run)
                if used.n_samples:
                    source = model._held_out(used, model._learnt(), run)
                    found = model._gaussian().squared_distances(source, model.location_, run)
                    everyone[np.searchsorted(given.input_rows(), used.input_rows())] = found
                    parts.append((model, found))
        if not parts:
            raise InputError(f"{given.label} has no samples. Give at least one row.")
        return everyone[int(self.data_transform in CHANGES) :], parts

    def _with_groups(self, groups: Any) -> Self:
        model = copy.copy(self)
        model._groups = groups
        return model

    def _of_group(self, label: Any) -> Self:
        """A copy whose single estimate is that of one group."""
        known = list(map(str, self.groups_))
        if str(label) not in known:
            raise InputError(
                f"The fit had no {named(label)}. It had {listing(map(repr, known), len(known), 8)}."
            )
        model, k = copy.copy(self), known.index(str(label))
        own = {"precision_": self.precisions_[k], "location_": self.locations_[k]}
        vars(model).update(self.learnt_[k] | own, scale_=self.scales_[k])
        return model

    def _check_parts(self) -> None:
        super()._check_parts()
        count, p = len(self.groups_), self.n_features_in_
        self.groups_ = _as_labels(list(self.groups_))
        square = all(sp.issparse(each) and each.shape == (p, p) for each in self.precisions_)
        shapes = {self.locations_.shape, self.scales_.shape, (len(self.precisions_), p)}
        columns = {DIFFERENCE, *map(_heading, self.groups_)} <= set(self.edge_values_)
        if not (square and columns and shapes == {(count, p)} and len(self.learnt_) == count):
            raise ValueError("its groups differ in size")
        for label, learnt in zip(self.groups_, self.learnt_, strict=True):
            if not set(learnt) <= {"adjustment_", "quantiles_"}:
                raise ValueError("a group has an unknown part")
            PenalizedEstimator._check_parts(self._of_group(label))

    def _keep(self, solution: Solution, source: Source, prepared: Prepared, run: Run) -> None:
        grouped, parts = as_grouped(source), cast(PreparedGroups, prepared).parts
        count, p = len(parts), source.n_variables

        def in_own_units(blocks: sp.csr_array) -> sp.csr_array:
            return stacked(in_data_units(blocks, prepared.scale, self.standardize), count)

        self.groups_ = _as_labels(grouped.labels)
        whole = in_own_units(solution.precision)
        self.precisions_ = [whole[k * p : (k + 1) * p] for k in range(count)]
        self.locations_, self.scales_ = (
            v.reshape(count, p) for v in (prepared.mean, prepared.scale)
        )
        self.learnt_ = [self._learnt_of(*each) for each in zip(grouped.parts, parts, strict=True)]
        for number, point in enumerate(getattr(self, "path_", ())):
            if point.precision is not None:
                matrix = in_own_units(point.precision)
                self.path_[number] = dataclasses.replace(point, precision=matrix)
        theta = cast(GroupedCovariance, prepared.covariance).numbering.layers(solution.precision)
        pattern, values, scale = (
            theta.pattern,
            partial_correlations(theta),
            pooled_scale(self.scales_),
        )
        differs = np.isin(
            pattern.key(pattern.rows, pattern.columns), getattr(solution, "differing", ())
        )
        columns = dict(zip(map(_heading, self.groups_), values, strict=True))
        columns[DIFFERENCE] = np.ptp(values, axis=0) * differs
        kept = np.flatnonzero(scale)
        mean = dataclasses.replace(
            solution, precision=pattern.matrix(mean_of(theta))[kept][:, kept]
        )
        pooled = Prepared(prepared.covariance, self.locations_.mean(axis=0), scale)
        super(PenalizedEstimator, self)._keep(mean, source, pooled, run)
        ends = pattern.rows, pattern.columns
        own = {name: sp.csr_array((column, ends), (p, p)) for name, column in columns.items()}
        self.edge_values_ = own | getattr(self, "edge_values_", {})

    def _learnt_of(self, source: Source, prepared: Prepared) -> dict[str, Any]:
        self._keep_adjustment(source, prepared)
        found = {
            "adjustment_": vars(self).pop("adjustment_", None),
            "quantiles_": prepared.quantiles,
        }
        return {name: value for name, value in found.items() if value is not None}


def _as_labels(labels: list[Any]) -> Array:
    return np.array(labels, object if any(isinstance(label, str) for label in labels) else None)
