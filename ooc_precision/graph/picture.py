"""A fitted model as one figure."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.graph.clusters import by_size
from ooc_precision.graph.network import Network
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, atomic_path, check_writable
from ooc_precision.runtime.memory import MB, Budget

_DRAWING_BYTES, _ENTRY_BYTES = 150 * MB, 80
_FOOT = 3.6  # inches, for the panels under the groups' networks


class Curve(NamedTuple):
    """A value at each penalty of a path."""

    alphas: Array
    values: Array
    chosen: float
    label: str


class NullHistogram(NamedTuple):
    """The density of z over a sample of pairs."""

    centres: Array
    densities: Array
    spread: float


class Groups(NamedTuple):
    """For a network's edges: a row of partial correlations for each group, and their range."""

    labels: list[Any]
    values: Array
    differences: Array


def check_picture_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot tell the format of {path}. End it in .png, .svg or .pdf.")
    check_writable(path)


def draw(
    network: Network,
    clusters: Any,
    title: str,
    curve: Curve | NullHistogram | None,
    seed: int,
    path: PathLike | None,
    budget: Budget,
) -> Any:
    clusters = _checked(network, clusters, budget)
    from ooc_precision.graph import panels

    adjacency = network.adjacency()
    adjacency.data = np.nan_to_num(adjacency.data, nan=1e-12)

    layout: Any = [["network", "pattern"], ["network", "curve"]]
    heights, factors = [5.04, 3.36], 0 if network.loadings is None else network.loadings.shape[1]
    if factors:
        layout.append(["loadings"] * 2)
        heights.append(1 + 0.19 * min(factors, panels.MOST_FACTORS))
    figure = _figure((13.5, sum(heights)), title)
    axes = figure.subplot_mosaic(layout, width_ratios=[2, 1], height_ratios=heights)
    panels.draw_network(axes["network"], adjacency, clusters, network.labels, seed)
    panels.draw_pattern(axes["pattern"], adjacency, clusters)
    axes["curve"].spines[["top", "right"]].set_visible(False)
    if isinstance(curve, NullHistogram):
        panels.draw_null(axes["curve"], *curve)
    elif curve is not None:
        panels.draw_curve(axes["curve"], *curve)
    else:
        panels.draw_strengths(axes["curve"], adjacency)
    if network.loadings is not None and factors:
        panels.draw_loadings(axes["loadings"], network.loadings, network.labels)
    return _saved(figure, path)


def draw_groups(
    network: Network,
    groups: Groups,
    clusters: Any,
    title: str,
    curve: Curve | NullHistogram | None,
    seed: int,
    path: PathLike | None,
    budget: Budget,
) -> Any:
    clusters = _checked(network, clusters, budget)
    from ooc_precision.graph import group_panels, panels

    width, height = group_panels.arrangement(len(groups.labels))[2]
    figure = _figure((width, height + _FOOT), title)
    above, below = figure.subfigures(2, height_ratios=[height, _FOOT])
    group_panels.draw_groups(above, network, groups.labels, groups.values, clusters, seed)
    axes = below.subplots(1, 2 + (curve is not None))
    group_panels.draw_counts(axes[0], groups.labels, groups.values)
    group_panels.draw_differences(axes[1], network, *groups)
    if isinstance(curve, Curve):
        panels.draw_curve(axes[2], *curve)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return _saved(figure, path)


def _checked(network: Network, clusters: Any, budget: Budget) -> Array:
    """The clusters by size, if a picture can be drawn."""
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as error:
        raise InputError("Pictures need Matplotlib: pip install matplotlib.") from error
    clusters = np.asarray(clusters)
    if clusters.shape != (network.n_variables,):
        raise InputError(
            f"clusters has shape {clusters.shape}. Give a label for each of the "
            f"{network.n_variables:,} variables."
        )
    budget.require(_DRAWING_BYTES + _ENTRY_BYTES * network.precision.nnz, "the picture")
    return by_size(clusters)


def _figure(size: tuple[float, float], title: str) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)  # type: ignore[union-attr, call-arg]
    figure.suptitle(title, x=0.0075, ha="left", fontweight="bold")
    return figure


def _saved(figure: Any, path: PathLike | None) -> Any:
    if path is not None:
        with atomic_path(path) as partial:
            figure.savefig(partial, format=Path(path).suffix[1:].lower(), dpi=130)
    return figure
