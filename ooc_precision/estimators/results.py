"""What can be done with a fitted estimator."""

import copy
import dataclasses
import math
import numbers
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.adjustment import Adjustment, levels_of
from ooc_precision.data.geometry import Geometry
from ooc_precision.data.source import Source
from ooc_precision.data.transforms import CHANGES
from ooc_precision.estimators.report import Report
from ooc_precision.graph import clusters, gaussian, images, model_files, picture
from ooc_precision.graph.export import export
from ooc_precision.graph.network import Network
from ooc_precision.parameters.declaration import check_parameters, parameterized, parameters_of
from ooc_precision.parameters.reading import Learnt, Reading
from ooc_precision.parameters.resources import Resources
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike
from ooc_precision.runtime.run import Run
from ooc_precision.selection.path import PathPoint

if TYPE_CHECKING:
    import pandas as pd

CLUSTER_METHODS = ("modularity", "persistence")
_CLUSTER_BYTES = (400, 120)  # for each variable, and each entry of the precision matrix
NOT_DEFINITE = (
    "precision_ is not positive definite, so it defines no Gaussian distribution. Raise alpha, or "
    "use the graphical lasso, whose result always is."
)


def fitted_names(model: Any) -> list[str]:
    return [name for name in vars(model) if name.endswith("_") and not name.startswith("_")]


@parameterized
class Results(Resources, Reading):
    """Every attribute that ends in an underscore is saved, and restored, without more ado.

    A method whose result is more than `precision_` overrides `_network`, which all outputs of the
    graph read, `_gaussian`, which all statements about the distribution read, and `_check_parts`.
    """

    #: Whether results maximise a Gaussian likelihood, and so are positive definite.
    _maximises_likelihood: ClassVar[bool] = False

    if TYPE_CHECKING:

        def _declare(self) -> None:
            self.precision_: sp.csr_array
            self.location_: Array
            self.scale_: Array
            self.n_features_in_: int
            self.path_: list[PathPoint]
            self.adjustment_: dict[str, Any]
            self.report_: Report

    def edges(self) -> "pd.DataFrame":
        """A row for each edge: source, target, partial_correlation and precision, and then any
        columns of tests and of stability.

        Variables go by name, or else by column, counting from 0.
        """
        import pandas as pd

        network = self._network()
        return pd.DataFrame(network.table(network.edges()))

    def partial_correlation(self) -> sp.csr_array:
        """The sparse matrix of -θ_ij / √(θ_ii θ_jj), with ones on the diagonal."""
        network = self._network()
        return sp.csr_array(network.adjacency() + sp.eye_array(network.n_variables))

    def to_networkx(self) -> Any:
        """A graph whose edges have the columns of `edges`, and weight = |partial_correlation|."""
        return self._network().to_networkx()

    def to_image(self, values: Any = None) -> Any:
        """A nibabel image like the data's, of a value for each variable. By default, its degree."""
        network = self._network()
        if values is None:
            return images.to_image(network.geometry, network.degrees(), "degree")
        return images.to_image(network.geometry, values, "values")

    def save(self, path: PathLike) -> None:
        """Write a file in the format of its extension: .h5 for the whole model, which `load`
        restores; .csv, .tsv, .xlsx or .graphml for the edges; .npz or .mtx for `precision_`; and
        the data's own format of image for the degrees."""
        network = self._network()
        model_files.check_output(path)
        if Path(path).suffix.lower() in model_files.MODEL_SUFFIXES:
            parameters = {name: getattr(self, name) for name, _, _ in parameters_of(self)}
            fitted = {name: getattr(self, name) for name in fitted_names(self)}
            model_files.write_model(path, parameters, fitted)
        else:
            export(network, path)

    @classmethod
    def _restore(cls, content: Mapping[str, Any]) -> Self:
        model = model_files.from_known(cls, content["parameters"])
        check_parameters(model)
        vars(model).update({k: v for k, v in content.items() if k.endswith("_") and k[0].isalpha()})
        model.report_ = model_files.from_known(Report, content["report"])
        if content["path"] is not None:
            model.path_ = [model_files.from_known(PathPoint, point) for point in content["path"]]
        model._check_parts()
        return model

    def _check_parts(self) -> None:
        """Raise ValueError unless the restored attributes belong together."""
        p = self.n_features_in_
        vectors = [self.location_, self.scale_, getattr(self, "feature_names_in_", self.scale_)]
        square = sp.issparse(self.precision_) and self.precision_.shape == (p, p)
        further = getattr(self, "edge_values_", {}).values()
        square = square and all(sp.issparse(each) and each.shape == (p, p) for each in further)
        if not square or any(vector.shape != (p,) for vector in vectors):
            raise ValueError("its parts differ in size")
        if (learnt := self._learnt()).adjustment is not None:
            learnt.adjustment.check_sizes(learnt.levels, p)
        if (geometry := self._geometry()) and geometry.indices.shape != (p,):
            raise ValueError("its geometry does not match its variables")

    def mahalanobis(self, X: Any, *, covariates: Any = None) -> Array:
        """The squared Mahalanobis distance of each sample from `location_`.

        It is NaN for a sample that a fit would leave out for its gaps. After a fit with
        `covariates`, give those of the new samples, unless they are columns of X again.
        """
        distribution = self._gaussian()
        with self._plain_run() as run:
            given = self._open_new(X, covariates, run)
            used = self._transformed(
                given if self._keeps_gaps else self._without_empty(given, run), run
            )
            if used.n_samples == 0:
                raise InputError(f"{given.label} has no samples. Give at least one row.")
            source = self._held_out(used, self._learnt(), run)
            distances = np.full(given.n_samples, np.nan)
            distances[np.searchsorted(given.input_rows(), used.input_rows())] = (
                distribution.squared_distances(source, self.location_, run)
            )
        return distances[int(self.data_transform in CHANGES) :]

    def score(self, X: Any, y: Any = None, *, covariates: Any = None) -> float:
        """The mean Gaussian log-likelihood of the samples, in the data's units.

        It is -inf, with a warning, if `precision_` is not positive definite.
        """
        return self._log_likelihood(self.mahalanobis(X, covariates=covariates))

    def covariance_columns(self, variables: Any) -> Array:
        """The dense columns of the inverse of `precision_` for these names or numbers."""
        columns = self._network().locate(variables)
        with self._plain_run() as run:
            try:
                return self._gaussian().covariance_columns(columns, run)
            except np.linalg.LinAlgError as error:
                raise InputError(NOT_DEFINITE) from error

    def cluster(
        self,
        method: str = "modularity",
        *,
        resolution: float = 1.0,
        neighbors: Any = None,
        persistence: float = 0.0,
        seed: int = 0,
    ) -> Array:
        """Each variable's cluster, numbered from 0 by falling size.

        "modularity" finds densely linked groups; a higher `resolution` gives smaller ones.
        "persistence" finds the peaks of the variables' degrees over the graph `neighbors`, such as
        a cortical mesh, and merges those that stand out by no more than `persistence` edges.
        The voxels of an image have their neighbours on its grid.
        """
        network = self._network()
        _check_clustering(method, resolution, neighbors, persistence, seed)
        if method == "persistence" and neighbors is None and network.geometry is None:
            raise InputError(
                "Persistence clustering needs to know which variables are adjacent. "
                "Give --neighbors."
            )
        needed = np.dot(_CLUSTER_BYTES, (network.n_variables, network.precision.nnz))
        self._plain_run().budget.require(needed, "clustering")
        if method == "modularity":
            return clusters.modularity_clusters(network.adjacency(), resolution, seed)
        from ooc_precision.graph.reading import read_graph

        if neighbors is None or images.names_meshes(neighbors):
            adjacent = images.adjacent_places(network.geometry, neighbors)
        else:
            adjacent = read_graph(neighbors, network)
        return clusters.persistence_clusters(network.degrees(), adjacent, persistence)

    def plot(self, path: PathLike | None = None, *, clusters: Any = None, seed: int = 0) -> Any:
        """Draw the network by cluster, the sparsity pattern and the selection curve.

        Returns the Matplotlib figure, after saving it if `path` is given. `clusters` has a label
        for each variable; by default they are those of `cluster()`.
        """
        if path is not None:
            picture.check_picture_path(path)
        network = self._network()
        clusters = self.cluster(seed=seed) if clusters is None else clusters
        budget = self._plain_run().budget
        if network.loadings is not None:  # Each in its variable's standard deviations.
            network = dataclasses.replace(network, loadings=network.loadings * self.scale_[:, None])
        return picture.draw(network, clusters, self._title(), self._curve(), seed, path, budget)

    def _title(self) -> str:
        report = self.report_
        penalty = "" if report.alpha is None else f" at alpha {report.alpha:.4g}"
        return (
            f"{report.n_edges:,} edges among {report.n_variables:,} variables, by {report.method}"
            f"{penalty}{report.given_factors()}{'' if report.converged else ' (not converged)'}"
        )

    def _curve(self) -> picture.Curve | picture.NullHistogram | None:
        """What the picture's third panel shows, in place of the edges' strengths."""
        return None

    def _forget(self) -> None:
        for name in fitted_names(self):
            delattr(self, name)

    def _keep_adjustment(self, source: Source, prepared: Prepared) -> None:
        table = source.covariates
        if prepared.adjustment is not None and (table or self.factors):
            described = {"levels": levels_of(table), "in_data": bool(table and table.in_data)}
            self.adjustment_ = described | vars(prepared.adjustment)

    def _learnt(self) -> Learnt:
        kept = getattr(self, "adjustment_", {})
        adjustment = model_files.from_known(Adjustment, kept) if kept else None
        quantiles = getattr(self, "quantiles_", None)
        return Learnt(self.location_, quantiles, adjustment, kept.get("levels", {}))

    def _network(self) -> Network:
        if not hasattr(self, "report_"):
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        symmetric = getattr(self, "symmetrize", True)
        names = getattr(self, "feature_names_in_", None)
        values = getattr(self, "edge_values_", {})
        return Network(self.precision_, names, symmetric, self._geometry(), values)

    def _geometry(self) -> Geometry | None:
        return Geometry(**self.geometry_) if hasattr(self, "geometry_") else None

    def _gaussian(self) -> gaussian.Gaussian:
        return gaussian.Gaussian(self._network().undirected, self._maximises_likelihood)

    def _plain_run(self) -> Run:
        """For work after the fit, to which its checkpoint and time limit do not apply."""
        return Run(self.memory, self.threads, progress=self.progress)

    def _log_likelihood(self, distances: Array) -> float:
        with self._plain_run() as run:
            try:
                return self._gaussian().log_likelihood(float(np.nanmean(distances)), run)
            except np.linalg.LinAlgError:
                warnings.warn(f"The score is -inf: {NOT_DEFINITE}", stacklevel=3)
                return -math.inf

    def _open_new(self, data: Any, covariates: Any, run: Run) -> Source:
        if self.precomputed:
            raise InputError(
                "This model was fitted to a precomputed S, so the mean of the samples is unknown. "
                "Centre the samples, and call set_params(precomputed=False, n_samples=None) first."
            )
        # The fit's own places: its mask may be gone, and other voxels may vary in another scan.
        opening = copy.copy(self)
        opening.mask = self._geometry() or self.mask
        names, expected = getattr(self, "feature_names_in_", None), len(self.location_)
        fitted = frozenset(() if names is None else names)
        wanted = list(self._learnt().levels)
        if covariates is None and wanted:
            if not self.adjustment_["in_data"]:
                raise InputError(
                    "This model was fitted with covariates. Give those of the new samples too."
                )
            covariates = wanted
        if covariates is not None and not wanted:
            raise InputError("This model was fitted without covariates. Leave them out.")
        source = opening._open_with(data, covariates, run, wanted, fitted_names=fitted)
        if source.n_variables != expected:
            raise InputError(
                f"X has {source.n_variables} features, but {type(self).__name__} is expecting "
                f"{expected} features as input. Give the variables that it was fitted to."
            )
        if names is not None and source.names is not None:
            for column, (fitted, given) in enumerate(zip(names, source.names, strict=True)):
                if fitted != given:
                    raise InputError(
                        f"Column {column} is {given!r}, and was {fitted!r} in the fit. Give the "
                        "same variables in the same order."
                    )
        return source


def _check_clustering(
    method: str, resolution: float, neighbors: Any, persistence: float, seed: int
) -> None:
    if method not in CLUSTER_METHODS:
        raise InputError(f"method must be 'modularity' or 'persistence'; got {method!r}.")
    if method == "modularity" and (neighbors is not None or persistence):
        raise InputError("--neighbors and --persistence need --method persistence. Add it.")
    if not (isinstance(resolution, numbers.Real) and 0 < float(resolution) < math.inf):
        raise InputError(f"resolution must be a finite number above 0; got {resolution!r}.")
    if not (isinstance(persistence, numbers.Real) and float(persistence) >= 0):
        raise InputError(f"persistence must be a number of at least 0; got {persistence!r}.")
    if not (isinstance(seed, numbers.Integral) and 0 <= int(seed) < 2**63):
        raise InputError(f"seed must be a whole number of at least 0; got {seed!r}.")
