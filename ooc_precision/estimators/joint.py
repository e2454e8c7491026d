"""Graphs for several groups of samples, fitted together."""

import math
from typing import Any, ClassVar, Self, cast

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.grouped import GroupedCovariance, Numbering, PreparedGroups
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.adjustment import digest_of
from ooc_precision.data.grouped import as_grouped, in_group, joined_notes, named
from ooc_precision.data.source import Source, listing
from ooc_precision.estimators.joint_results import DIFFERENCE_SHARE, JointResults, pooled_scale
from ooc_precision.graph.differences import unfused, unlike
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.planning.joint import make_joint_plan
from ooc_precision.planning.plan import Plan
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import CHANCE_NEIGHBOURS, chance_correlation, effective_samples
from ooc_precision.selection.grouped import JointBic, WithinGroups
from ooc_precision.selection.path import Criterion
from ooc_precision.selection.problem import Problem, typical_variance
from ooc_precision.selection.stability import COLUMN, LEAST_SAMPLES, Findings, with_shares
from ooc_precision.solvers.joint.solution import JointSolution
from ooc_precision.solvers.solution import Penalty, Solution


@parameterized
class JointGraphicalLasso(JointResults):
    """Minimise Σ_k [-log det Θ_k + tr(S_k Θ_k) + alpha Σ_{i≠j} |θ_kij|] + beta P over the groups k.

    The "group" penalty, P = Σ_{i≠j} √(Σ_k θ_kij²), favours the same edges in all groups. The
    "fused" one, P = Σ_{k>1} Σ_{i≠j} |θ_kij - θ_(k-1)ij|, favours equal values in groups that follow
    each other. Each group is transformed, centred and standardised alone.

    Examples
    --------
    >>> from ooc_precision import JointGraphicalLasso, datasets
    >>> X = datasets.sample(datasets.chain_precision(10), 2000)
    >>> X[1000:, 9] = X[:1000, 9]  # In the second half, this cuts the last link.
    >>> model = JointGraphicalLasso(0.25).fit(X, groups=["before"] * 1000 + ["after"] * 1000)
    >>> model.groups_.tolist(), model.report_.n_edges
    (['after', 'before'], 9)
    >>> model.differences()[["source", "target", "strongest"]].head(1)
       source  target strongest
    0       8       9    before
    """

    _method = "joint"
    _maximises_likelihood = True
    _pair_penalties = False
    _solution_type = JointSolution
    _attributes: ClassVar = {"beta_ : float": "The penalty between groups that was used."}

    beta: float | None = parameter(
        None,
        float,
        "The penalty that ties the groups together; 0 fits each alone. By default, half of alpha.",
        at_least=0,
    )
    penalty: str = parameter(
        "group",
        str,
        "group favours the same edges in all groups, and fused the same values in groups that "
        "follow each other.",
        choices=("group", "fused"),
    )

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, covariates: Any = None) -> Self:
        """Learn a graph for each group.

        `groups` has a label for each sample of X. It is an array, a frame or the path of a table,
        which are read by their first column, or the name of a column of X. Or X is a list or a dict
        with an input for each group, whose variables are matched by name. `groups` may then name
        the inputs.

        `covariates` are regressed out within each group.
        """
        self._groups = groups
        try:
            return super().fit(X, y, covariates=covariates)
        finally:
            del self._groups
            vars(self).pop("_n_groups", None)

    def plan(self, X: Any, *, groups: Any = None, covariates: Any = None) -> Plan:
        """Predict in seconds the edges, memory and time of `fit`, from a sample of the data."""
        return make_joint_plan(self._with_groups(groups), X, covariates)

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.select in ("cv", "stars"):
            raise InputError(f"joint has no select={self.select!r}. Use --select ebic or --edges.")

    def _prepare(self, source: Source, run: Run) -> Prepared:
        grouped, parts = as_grouped(source), []
        for label, part in zip(grouped.labels, grouped.parts, strict=True):
            with in_group(label, len(grouped.parts)):
                parts.append(super()._prepare(part, run))
        grouped.gather_notes()
        mean, scale, raw = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("mean", "scale", "input_scale")
        )
        covariances = [part.covariance for part in parts]
        sizes = np.array([max(effective_samples(own), 1) for own in covariances])
        numbering = Numbering(scale.reshape(len(parts), -1) != 0)
        whole = self._joined(covariances, numbering, sizes)
        # Of the whole, it is only asked whether these are there.
        shared = [own.shared_fractions for own in covariances if own.shared_fractions is not None]
        whole.shared_fractions = np.ones(1) if shared else None
        return PreparedGroups(whole, mean, scale, None, parts[0].adjustment, raw, parts)

    def _joined(self, *parts: Any) -> GroupedCovariance:
        return GroupedCovariance(*parts)

    def _common_causes(self, source: Source, prepared: Prepared, run: Run) -> list[str]:
        grouped, own, describe = as_grouped(source), _parts(prepared), super()._common_causes
        notes = [describe(*each, run) for each in zip(grouped.parts, own, strict=True)]
        varies = pooled_scale(prepared.scale.reshape(len(own), -1)) != 0
        for found, part in zip(notes, own, strict=True):
            if len(flat := np.flatnonzero(varies & (part.scale == 0))):
                names = listing(map(source.describe_variable, flat.tolist()), len(flat))
                found.append(f"Constant here, and so without edges here: {names}.")
        sizes = (
            f"{named(k)}: {part.n_samples:,}"
            for k, part in zip(grouped.labels, grouped.parts, strict=True)
        )
        counted = [f"Samples of {listing(sizes, len(own), 12)}."] * (not self.precomputed)
        return counted + joined_notes(grouped.labels, notes)

    def _fit_prepared(self, source: Source, prepared: Prepared, run: Run) -> Solution:
        grouped = as_grouped(source)
        self._n_groups, p = len(grouped.parts), source.n_variables
        if self.n_edges is not None and self.n_edges > p * (p - 1) // 2:
            raise InputError(
                f"{self.n_edges:,} edges are wanted, and the {p:,} variables have "
                f"{p * (p - 1) // 2:,} pairs. Ask for fewer."
            )
        for label, part in zip(grouped.labels, grouped.parts, strict=True):
            if self.stability and part.n_samples < LEAST_SAMPLES:
                raise InputError(
                    f"stability needs at least {LEAST_SAMPLES} samples in each group, and "
                    f"{named(label)} has {part.n_samples}. Leave it out."
                )
        if run.checkpoint.enabled:
            each = zip(grouped.labels, grouped.parts, strict=True)
            self._described = [[str(k), part.n_samples, digest_of(part, run)] for k, part in each]
        try:
            return super()._fit_prepared(source, prepared, run)
        finally:
            vars(self).pop("_described", None)

    def _problem_parameters(self) -> dict[str, Any]:
        return super()._problem_parameters() | {"groups": self._described}

    def _beta_at(self, alpha: float) -> float:
        return alpha / 2 if self.beta is None else float(self.beta)

    def _terms(self, alpha: float) -> Any:
        from ooc_precision.solvers.joint.penalty import JointPenalty

        return JointPenalty(alpha, self._beta_at(alpha), self.penalty == "fused")

    def _alpha_for(self, level: float, share: float) -> float:
        """The alpha at which alpha + share × beta is this level."""
        return level / (1 + share / 2) if self.beta is None else level - share * float(self.beta)

    def _default_alpha(self, covariance: Covariance) -> float:
        """As for one graph, chance seldom makes an edge: in the smallest group, or in all."""
        numbering, sizes = cast(GroupedCovariance, covariance).numbering, _sizes(covariance)
        return self._chance_alpha(sizes, numbering.n_variables) * typical_variance(covariance)

    def _chance_alpha(self, sizes: Any, n_variables: int) -> float:
        probability = CHANCE_NEIGHBOURS / max(n_variables - 1, 1)
        alone = chance_correlation(int(min(sizes)), probability / len(sizes))
        together = chance_correlation(int(len(sizes) ** 2 / np.sum(1 / sizes)), probability)
        if self.penalty == "fused":
            return max(self._alpha_for(alone, 1), together)
        return max(self._alpha_for(alone, 1), alone / 4)

    def _entry_alpha(self, magnitude: float, variance: float) -> float:
        """For a pair that is as strong in every group. A large beta leaves alpha little to do."""
        share = 0.0 if self.penalty == "fused" else self._n_groups**-0.5
        return max(self._alpha_for(magnitude, share), magnitude / 100)

    def _solve(
        self, covariance: Covariance, penalty: Penalty, start: sp.csr_array | None, run: Run
    ) -> Solution:
        from ooc_precision.solvers.joint.driver import solve

        grouped, terms = cast(GroupedCovariance, covariance), self._terms(float(penalty.alpha))
        solution = solve(grouped, terms, self._stopping, start, run)
        theta = grouped.numbering.layers(solution.precision)
        differ = unfused(theta, self.tol) if terms.fused else unlike(theta, grouped.sizes)
        keys = theta.pattern.key(theta.pattern.rows, theta.pattern.columns)
        fields: dict[str, Any] = vars(solution) | {"n_edges": len(keys)}
        return JointSolution(**fields, differing=keys[differ])

    def _criterion(self, problem: Problem, last: float) -> Criterion:
        return JointBic(problem, float(self.gamma)) if self.select else Criterion()

    def _with_stability(
        self, solution: Solution, source: Source, prepared: Prepared, run: Run
    ) -> Solution:
        """As the base's, but within each group, and with a share for each pair of variables."""
        if not self.stability:
            return solution
        refit = self._subsample_fitter(solution, source, prepared, run)
        sizes = [part.n_samples for part in as_grouped(source).parts]
        scale = pooled_scale(prepared.scale.reshape(len(sizes), -1))
        asked = WithinGroups.of(sizes, int(self.seed)), int(self.stability), refit, run
        return with_shares(solution, self._findings(solution, prepared), scale, *asked)

    def _findings(self, solution: Solution, prepared: Prepared) -> Findings:
        numbering = cast(GroupedCovariance, prepared.covariance).numbering
        pattern = numbering.layers(solution.precision).pattern
        differing = cast(JointSolution, solution).differing
        return {COLUMN: pattern.key(pattern.rows, pattern.columns), DIFFERENCE_SHARE: differing}

    def _keep(self, solution: Solution, source: Source, prepared: Prepared, run: Run) -> None:
        self.beta_ = self._beta_at(self.alpha_)
        if self.beta is None and math.isfinite(self.beta_):
            solution = solution.annotated([f"beta is {self.beta_:.4g}, half of alpha."])
        super()._keep(solution, source, prepared, run)


def _parts(prepared: Prepared) -> Any:
    return cast(PreparedGroups, prepared).parts


def _sizes(covariance: Covariance) -> Any:
    return cast(GroupedCovariance, covariance).sizes
