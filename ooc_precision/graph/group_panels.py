"""The graphs of several groups on one layout."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ooc_precision.graph import panels
from ooc_precision.graph.layout import clustered_layout
from ooc_precision.graph.network import Edges, Network
from ooc_precision.runtime.arrays import Array

MOST_DRAWN = 12
_MOST_NODES, _MOST_LINES, _MOST_NAMED, _MOST_RANKED = 700, 3000, 14, 15
#: An edge of a group is in all groups, in some others too, or its own.
_KINDS = {"in every group": "#4d6275", "in some groups": "#2a9d8f", "in this group only": "#e8590c"}
_SIDE = 6.4  # inches


def arrangement(n_groups: int) -> tuple[int, int, tuple[float, float]]:
    """The rows and columns of the networks, and the inches that they take."""
    drawn = min(n_groups, MOST_DRAWN)
    columns = drawn if drawn <= 3 else 2 if drawn == 4 else 3 if drawn <= 9 else 4
    rows, side = math.ceil(drawn / columns), min(_SIDE, 16 / columns)
    return rows, columns, (max(columns * side, 2 * _SIDE), rows * side + 0.8)


def draw_groups(
    figure: Any, network: Network, labels: list[Any], values: Array, clusters: Array, seed: int
) -> None:
    """`values` are the partial correlations of the network's edges, as (groups, edges)."""
    edges, (rows, columns, _) = network.edges(), arrangement(len(labels))
    grid = figure.add_gridspec(rows, columns)
    nodes = _shown_nodes(edges, values[:MOST_DRAWN])
    place = np.full(network.n_variables, -1)
    place[nodes] = np.arange(len(nodes))
    shown = (place[edges.source] >= 0) & (place[edges.target] >= 0)
    ends, kinds = np.c_[place[edges.source[shown]], place[edges.target[shown]]], _kinds(values)
    upper = sp.csr_array((abs(values[:, shown]).max(axis=0), tuple(ends.T)), (len(nodes),) * 2)
    own = np.unique(clusters[nodes], return_inverse=True)[1]
    points = clustered_layout(sp.csr_array(upper + upper.T), own, seed) if len(nodes) else nodes
    reach = float(np.quantile(abs(values[:, shown]).max(axis=0), 0.98)) if len(nodes) else 1.0
    for k, label in enumerate(labels[:MOST_DRAWN]):
        axes = figure.add_subplot(grid[divmod(k, columns)])
        axes.set_axis_off()
        axes.set_aspect("equal", adjustable="datalim")
        title = f"{panels.short(str(label))}: {np.count_nonzero(values[k]):,} edges"
        axes.set_title(title, loc="left", fontweight="bold", parse_math=False, usetex=False)
        if len(nodes):
            weights = abs(values[k, shown]) / reach
            _draw_group(axes, points, ends, weights, kinds[shown], network.labels[nodes])
    linked = len(np.union1d(edges.source, edges.target))
    notes = [f"The first {MOST_DRAWN} of {len(labels)} groups."] * (len(labels) > MOST_DRAWN)
    if len(nodes) < linked:
        notes.append(f"The {len(nodes):,} of {linked:,} linked variables with the strongest edges.")
    keys = [Line2D([], [], color=colour, lw=2, label=kind) for kind, colour in _KINDS.items()]
    keys = keys if len(labels) > 2 else keys[::2]
    title = " ".join([*notes, "Wider lines are stronger."]) if linked else "There are no edges."
    figure.legend(handles=keys, loc="outside lower center", frameon=False, ncols=3, title=title)


def _kinds(values: Array) -> Array:
    present = np.count_nonzero(values, axis=0)
    return np.where(present == len(values), 0, np.where(present > 1, 1, 2))


def _shown_nodes(edges: Edges, values: Array) -> Array:
    """The ends of each group's strongest edges, so that a dense group does not hide the others."""
    ranks = np.argsort(np.argsort(-abs(values), axis=1, kind="stable"), axis=1)
    order = np.argsort(np.where(values != 0, ranks, values.size).min(axis=0), kind="stable")
    ends = np.c_[edges.source[order], edges.target[order]].ravel()
    firsts = np.sort(np.unique(ends, return_index=True)[1])
    return np.unique(ends[: firsts[_MOST_NODES] // 2 * 2 if len(firsts) > _MOST_NODES else None])


def _draw_group(
    axes: Any, points: Array, ends: Array, weights: Array, kinds: Array, names: Array
) -> None:
    present = np.flatnonzero(weights)
    order = present[np.argsort(weights[present], kind="stable")[-_MOST_LINES:]]
    if len(order):
        lines, strength = points[ends[order]], np.minimum(weights[order], 1)
        crowding = min(1.0, (300 / len(points)) ** 0.3)
        style: Any = {"colors": np.array(list(_KINDS.values()))[kinds[order]].tolist(), "zorder": 2}
        style |= {"linewidths": (0.4 + 2.4 * strength) * crowding, "alpha": 0.35 + 0.6 * strength}
        axes.add_collection(LineCollection(list(np.stack([lines.real, lines.imag], -1)), **style))
    areas = min(60, 3000 / len(points))
    axes.scatter(points.real, points.imag, areas, "#aab2ba", linewidths=0, zorder=1)
    # In a crowd, name the variables at which this group stands out most.
    unshared = np.bincount(ends.ravel(), np.repeat(weights * (kinds > 0), 2), len(points))
    named = np.argsort(-unshared, kind="stable")[: None if len(points) <= 60 else _MOST_NAMED]
    panels.name_points(axes, points, names, named, lift=math.sqrt(areas) / 2 + 4)


def draw_counts(axes: Any, labels: list[Any], values: Array) -> None:
    kinds, left, rows = _kinds(values), np.zeros(len(labels)), np.arange(len(labels))
    for kind, colour in enumerate(_KINDS.values()):
        counts = np.count_nonzero(values[:, kinds == kind], axis=1)
        axes.barh(rows, counts, 0.6, left, color=colour)
        left += counts
    step = math.ceil(len(labels) / 20)
    names = [panels.short(str(label)) for label in labels[::step]]
    axes.set_yticks(rows[::step], names, parse_math=False, usetex=False)
    axes.invert_yaxis()
    axes.set(xlabel="edges", xlim=(0, 1.05 * max(left.max(), 1)))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_title("Shared and own edges", loc="left")


def draw_differences(
    axes: Any, network: Network, labels: list[Any], values: Array, differences: Array
) -> None:
    count, edges = np.count_nonzero(differences), network.edges()
    top = np.argsort(-differences, kind="stable")[: min(count, _MOST_RANKED)]
    rows, text = np.arange(len(top)), {"parse_math": False, "usetex": False}
    axes.axvline(0, color="0.8", lw=1, zorder=0)
    axes.hlines(rows, values[:, top].min(axis=0), values[:, top].max(axis=0), "0.7", zorder=1)
    marks = [
        axes.scatter(
            own[top],
            rows,
            28,
            [panels.colours(np.array((2 * k + 2) % 17))],
            marker="osD^v"[k % 5],
            zorder=2,
        )
        for k, own in enumerate(values)
    ]
    ends = zip(*(network.labels[end[top]].tolist() for end in edges[:2]), strict=True)
    names = [" \N{EN DASH} ".join(map(panels.short, pair)) for pair in ends]
    axes.set_yticks(rows, names, fontsize=8, **text)
    axes.invert_yaxis()
    axes.set_xlabel("partial correlation")
    axes.set_title(
        f"The largest of {count:,} differences" if count else "No edge differs", loc="left"
    )
    names = [panels.short(str(label)) for label in labels[:MOST_DRAWN]]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    legend = axes.legend(marks[:MOST_DRAWN], ["-"] * len(names), **place)
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=name, **text)
