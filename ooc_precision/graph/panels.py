"""The panels of a model's picture. Clusters are numbered from 0 by falling size."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib import colormaps, patheffects
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, StrMethodFormatter

from ooc_precision.graph.layout import clustered_layout, membership, pack_discs
from ooc_precision.graph.tables import xml_safe
from ooc_precision.runtime.arrays import Array

# Beyond these a drawing is a smear, and the layout is slow.
_MOST_NODES, _MOST_LINES, _MOST_DISCS, _MOST_DISC_LINES = 1500, 6000, 150, 300
_MOST_NAMES, _NAME_LENGTH = 70, 18
_PATTERN_CELLS, _MOST_UNBINNED = 250, 500
MOST_FACTORS, _LOADING_CELLS, _NAMED_LOADINGS = 20, 1000, 3
_POSITIVE, _NEGATIVE, _GREY = "#4d6275", "#d6452f", (0.72, 0.72, 0.72)
_TAB20 = np.array(colormaps["tab20"].colors)  # type: ignore[attr-defined]
_COLOURS = np.vstack([np.delete(_TAB20[::2], 7, 0), np.delete(_TAB20[1::2], 7, 0), _GREY])


def colours(clusters: Array) -> Array:
    return _COLOURS[np.minimum(clusters, len(_COLOURS) - 1)]


def short(name: Any) -> str:
    if not isinstance(name, str):
        return f"#{name}"
    text = " ".join(xml_safe(name).split())
    return text if len(text) <= _NAME_LENGTH else text[: _NAME_LENGTH - 1] + "…"


def draw_network(
    axes: Any, adjacency: sp.csr_array, clusters: Array, names: Array, seed: int
) -> None:
    """Each linked variable where they are few enough, and else each large cluster."""
    axes.set_axis_off()
    axes.set_aspect("equal", adjustable="datalim")
    linked = np.flatnonzero(np.diff(adjacency.indptr))
    if not len(linked):
        axes.text(0.5, 0.5, "The graph has no edges.", ha="center", transform=axes.transAxes)
    elif len(linked) <= _MOST_NODES:
        graph, lone = adjacency[linked][:, linked], len(names) - len(linked)
        title = _draw_variables(axes, graph, clusters[linked], names[linked], seed)
        axes.set_title(title + f"; {lone:,} without edges left out" * (lone > 0), loc="left")
    else:
        axes.set_title(_draw_clusters(axes, adjacency, clusters, names), loc="left")


def _draw_lines(axes: Any, points: Array, pairs: sp.coo_array, most: int, **style: Any) -> None:
    """The strongest pairs, the very strongest on top."""
    order = np.argsort(abs(pairs.data), kind="stable")[-most:]
    ends, values = points[np.c_[pairs.row[order], pairs.col[order]]], pairs.data[order]
    if len(values):
        strength = np.minimum(abs(values) / np.quantile(abs(values), 0.98), 1)
        crowding = min(1.0, (300 / len(values)) ** 0.3)
        lines = LineCollection(
            list(np.stack([ends.real, ends.imag], axis=-1)),
            colors=np.where(values > 0, _POSITIVE, _NEGATIVE).tolist(),
            linewidths=(0.4 + 2.2 * strength) * crowding,
            alpha=(0.25 + 0.6 * strength) * crowding**0.5,
            **style,
        )
        axes.add_collection(lines)


def _draw_variables(
    axes: Any, graph: sp.csr_array, clusters: Array, names: Array, seed: int
) -> str:
    groups = np.unique(clusters, return_inverse=True)[1]
    points, pairs = clustered_layout(graph, groups, seed), sp.coo_array(sp.triu(graph))
    _draw_lines(axes, points, pairs, _MOST_LINES, zorder=1)
    degrees = np.diff(graph.indptr)
    areas = min(160, 14_000 / len(points)) * (0.5 + np.sqrt(degrees / degrees.max()))
    axes.scatter(points.real, points.imag, areas, colours(clusters), edgecolors="white", lw=0.5)
    order = np.r_[_hubs(groups, degrees)[: len(_COLOURS)], np.argsort(-degrees, kind="stable")]
    name_points(axes, points, names, order, lift=np.sqrt(areas.max()) / 2 + 4)
    signs = (("positive partial correlation", _POSITIVE), ("negative", _NEGATIVE))
    keys = [Line2D([], [], color=colour, label=sign) for sign, colour in signs]
    axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(0, 0), frameon=False, ncols=2)
    shown = f", with the strongest {_MOST_LINES:,} edges" * (pairs.nnz > _MOST_LINES)
    return f"{len(points):,} variables in {groups.max() + 1:,} clusters{shown}"


def _draw_clusters(axes: Any, adjacency: sp.csr_array, clusters: Array, names: Array) -> str:
    sizes, degrees = np.bincount(clusters), np.diff(adjacency.indptr)
    total = max(int(np.count_nonzero(sizes > 1)), 1)
    count = min(total, _MOST_DISCS)
    members = membership(clusters)[:, :count]
    links = sp.csr_array(sp.triu(members.T @ (adjacency != 0) @ members, 1))
    radii = np.sqrt(sizes[:count] / sizes[:count].mean())
    centres = pack_discs(radii, links + links.T)
    _draw_lines(axes, centres, sp.coo_array(links), _MOST_DISC_LINES, zorder=1)
    places = np.c_[centres.real, centres.imag]
    style: Any = {"facecolors": colours(np.arange(count)), "edgecolors": "white", "zorder": 2}
    shape = (2 * radii, 2 * radii, 0)
    axes.add_collection(
        EllipseCollection(
            *shape, units="xy", offsets=places, offset_transform=axes.transData, **style
        )
    )
    axes.update_datalim(np.vstack([places - radii[:, None], places + radii[:, None]]))
    axes.autoscale_view()
    hubs = _hubs(clusters, degrees)[:count]
    texts = [(short(names[hub]), f"({size:,})") for hub, size in zip(hubs, sizes, strict=False)]
    name_points(axes, centres, texts, np.arange(min(count, len(_COLOURS) * 2)))
    key = "Discs are clusters, labelled with their hub and size. Lines are the edges between them."
    axes.text(0, -0.02, key, transform=axes.transAxes, va="top")
    which = f"The {count} largest of {total:,} clusters" if count < total else f"{count} clusters"
    return f"{which}, with {sizes[:count].sum():,} of the variables"


def _hubs(clusters: Array, degrees: Array) -> Array:
    """Each cluster's variable with the most edges."""
    order = np.lexsort((-degrees, clusters))
    return order[np.searchsorted(clusters[order], np.arange(clusters.max() + 1))]


def name_points(axes: Any, points: Array, names: Any, order: Array, lift: float = 0) -> None:
    """Label points in this order, `lift` points above them, unless an earlier label is there."""
    span = max(np.ptp(points.real), np.ptp(points.imag), 1.0)
    halo = [patheffects.withStroke(linewidth=2, foreground="white", alpha=0.8)]
    taken: list[tuple[complex, complex]] = []
    for node in order[: 10 * _MOST_NAMES]:
        lines = names[node] if isinstance(names[node], tuple) else (short(names[node]),)
        half = complex(0.0055 * max(map(len, lines)) + 0.004, 0.009 * len(lines)) * span
        gaps = [(points[node] - other, half + size) for other, size in taken]
        if all(abs(gap.real) > room.real or abs(gap.imag) > room.imag for gap, room in gaps):
            taken.append((points[node], half))
            style = {"ha": "center", "va": "center", "fontsize": 7.5, "path_effects": halo}
            place = (points[node].real, points[node].imag)
            style |= {"textcoords": "offset points", "parse_math": False, "usetex": False}
            axes.annotate("\n".join(lines), place, (0, lift), zorder=3, **style)
            if len(taken) == _MOST_NAMES:
                return


def draw_pattern(axes: Any, adjacency: sp.csr_array, clusters: Array) -> None:
    """The nonzero pattern, with the variables in the order of their clusters."""
    p = len(clusters)
    cells = p if p <= _MOST_UNBINNED else _PATTERN_CELLS
    order = np.argsort(clusters, kind="stable")
    binned = membership(np.argsort(order) * cells // p)
    counts = (binned.T @ (adjacency != 0) @ binned).toarray()
    shades = LinearSegmentedColormap.from_list("edges", ["#c3ccd5", _POSITIVE, "#0b1620"])
    norm = LogNorm(1, max(counts.max(), 2)) if cells < p else LogNorm(0.1, 1.5)
    frame = {"extent": (0, p, p, 0), "interpolation": "nearest"}
    image = axes.imshow(np.ma.masked_equal(counts, 0), cmap=shades, norm=norm, **frame)
    if cells < p:
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.03, 1)))
        bar.set_label("edges in a cell")
        bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        bar.ax.minorticks_off()
    strip = axes.inset_axes((0, 1.005, 1, 0.025))
    sampled = clusters[order[np.arange(4 * cells) * p // (4 * cells)]]
    strip.imshow(colours(sampled)[None], aspect="auto", interpolation="nearest")
    strip.set_axis_off()
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True))
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_title("Sparsity pattern, ordered by cluster", loc="left", pad=14)


def draw_curve(axes: Any, alphas: Array, values: Array, chosen: float, label: str) -> None:
    axes.plot(alphas, values, "o-", color=_POSITIVE, markersize=4)
    axes.axvline(chosen, color=_NEGATIVE, linestyle="--", label=f"chosen: {chosen:g}")
    if 0 < 10 * alphas.min() < alphas.max():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.minorticks_off()
    axes.invert_xaxis()
    axes.set(xlabel="alpha (denser graphs to the right)", ylabel=label)
    axes.set_title("Choice of alpha", loc="left")
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.8g}"))
    axes.legend(frameon=False)


def draw_null(axes: Any, centres: Array, densities: Array, spread: float) -> None:
    axes.bar(centres, densities, centres[1] - centres[0], color="#c3ccd5", label="sampled pairs")
    z = np.linspace(centres[0], centres[-1], 200)
    curves = [(1.0, "-", _POSITIVE, "the null")]
    curves += [(spread, "--", _NEGATIVE, f"spread {spread:.2f}")] * (spread > 0)
    for width, line, colour, label in curves:
        density = np.exp(-((z / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        axes.plot(z, density, line, color=colour, label=label)
    axes.set(xlabel="z, before any correction", ylabel="density")
    axes.set_title("The tests beside their null", loc="left")
    axes.legend(frameon=False, loc="upper right")


def draw_strengths(axes: Any, adjacency: sp.csr_array) -> None:
    values = sp.triu(adjacency).data
    reach = abs(values).max() if len(values) else 1.0
    sides = [values[values > 0], values[values < 0]]
    axes.hist(sides, np.linspace(-reach, reach, 41), stacked=True, color=[_POSITIVE, _NEGATIVE])
    axes.set(xlabel="partial correlation", ylabel="edges")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_title("Strengths of the edges", loc="left")


def draw_loadings(axes: Any, loadings: Array, names: Array) -> None:
    """A row for each factor, on its own scale, with the variables that load on it most."""
    (p, rank), shown = loadings.shape, loadings[:, :MOST_FACTORS]
    shown = shown / np.maximum(np.sqrt(np.square(shown).mean(axis=0)), 1e-300)
    strongest = abs(shown).argmax(axis=1)
    order = np.lexsort((-shown[np.arange(p), strongest], strongest))
    firsts = np.flatnonzero(np.diff(np.arange(p) * _LOADING_CELLS // p, prepend=-1))
    cells = np.add.reduceat(shown[order], firsts) / np.diff(firsts, append=p)[:, None]
    cells /= np.maximum(np.quantile(abs(cells), 0.98, axis=0), 1e-300)
    shades = LinearSegmentedColormap.from_list("signs", [_NEGATIVE, "white", _POSITIVE])
    frame = {"extent": (0, p, shown.shape[1] + 0.5, 0.5), "interpolation": "nearest"}
    image = axes.imshow(cells.T, cmap=shades, vmin=-1, vmax=1, aspect="auto", **frame)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((-0.035, 0, 0.01, 1)), location="left")
    bar.set_ticks([-1, 0, 1], labels=["\N{MINUS SIGN}", "0", "+"])
    rows, text = range(1, shown.shape[1] + 1), {"parse_math": False, "usetex": False}
    axes.set_yticks(rows)
    leaders = np.argsort(-abs(shown), axis=0, kind="stable")[:_NAMED_LOADINGS].T
    labels = [", ".join(map(short, names[some].tolist())) for some in leaders]
    axes.secondary_yaxis("right").set_yticks(rows, labels, fontsize=8, **text)
    if p <= _MOST_NAMES:
        ticks = [short(name) for name in names[order].tolist()]
        axes.set_xticks(np.arange(p) + 0.5, ticks, rotation=90, fontsize=7.5, **text)
    else:
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    which = f"the first {MOST_FACTORS} of {rank}" if rank > MOST_FACTORS else "the"
    title = f"Loadings of {which} hidden factor{'s' * (rank > 1)}, and who loads most on each"
    axes.set_title(title, loc="left")
    axes.set_xlabel("variables, grouped by their strongest factor")
