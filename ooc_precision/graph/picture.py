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
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError("Pictures need Matplotlib: pip install matplotlib.") from error
    from ooc_precision.graph import panels

    clusters = np.asarray(clusters)
    if clusters.shape != (network.n_variables,):
        raise InputError(
            f"clusters has shape {clusters.shape}. Give a label for each of the "
            f"{network.n_variables:,} variables."
        )
    needed = _DRAWING_BYTES + _ENTRY_BYTES * network.precision.nnz
    budget.require(needed, "the picture")
    adjacency, clusters = network.adjacency(), by_size(clusters)
    adjacency.data = np.nan_to_num(adjacency.data, nan=1e-12)

    layout: Any = [["network", "pattern"], ["network", "curve"]]
    heights, factors = [5.04, 3.36], 0 if network.loadings is None else network.loadings.shape[1]
    if factors:
        layout.append(["loadings"] * 2)
        heights.append(1 + 0.19 * min(factors, panels.MOST_FACTORS))
    figure = Figure(figsize=(13.5, sum(heights)), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)  # type: ignore[union-attr, call-arg]
    axes = figure.subplot_mosaic(layout, width_ratios=[2, 1], height_ratios=heights)
    figure.suptitle(title, x=0.0075, ha="left", fontweight="bold")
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
    if path is not None:
        with atomic_path(path) as partial:
            figure.savefig(partial, format=Path(path).suffix[1:].lower(), dpi=130)
    return figure
