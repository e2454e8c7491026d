"""The commands that start from a saved model."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from ooc_precision.cli.outputs import (
    OUTPUT_HELP,
    check_outputs,
    check_table,
    protect_inputs,
    write_outputs,
)
from ooc_precision.estimators.methods import load
from ooc_precision.estimators.results import CLUSTER_METHODS
from ooc_precision.graph import export as formats
from ooc_precision.graph.clusters import modularity
from ooc_precision.graph.images import image_format, write_image
from ooc_precision.graph.model_files import MODEL_SUFFIXES
from ooc_precision.graph.network import Network, rows_of
from ooc_precision.graph.picture import check_picture_path
from ooc_precision.graph.reading import read_columns
from ooc_precision.graph.tables import write_table
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

_model = click.argument("path", metavar="MODEL")
_memory = click.option("--memory", help="Cap on the peak resident memory, such as 800MB or 4GB.")
_seed = click.option("--seed", type=click.IntRange(0), default=0, show_default=True)


def _load(path: str, memory: str | None) -> Any:
    """With this command's resources, since the fit may have run on another machine."""
    return load(path, memory=memory).set_params(memory=memory, threads=None, progress=True)


@click.command()
@_model
@click.option("-o", "--output", "outputs", multiple=True, required=True, help=OUTPUT_HELP)
@click.option("--alpha", type=float, help="Take this point of the model's path instead.")
@_memory
def export(path: str, outputs: tuple[str, ...], alpha: float | None, memory: str | None) -> None:
    """Write a saved MODEL in other formats."""
    check_outputs(outputs, path)
    model = _load(path, memory)
    if alpha is None:
        written, failures = write_outputs(model.save, outputs)
    else:
        if any(Path(output).suffix.lower() in MODEL_SUFFIXES for output in outputs):
            raise InputError("A point of a path is not a whole model. Use fit --alpha for a .h5.")
        if hasattr(model, "loadings_") and any(map(formats.names_loadings, outputs)):
            raise InputError("A point of a path keeps no loadings. Use fit --alpha for them.")
        point = _point(model, path, alpha)
        written, failures = write_outputs(lambda output: _export(model, point, output), outputs)
    if written:
        click.echo(f"Wrote {', '.join(written)}", err=True)
    if failures:
        raise InputError(" ".join(failures))


def _export(model: Any, point: Any, output: str) -> None:
    if hasattr(model, "groups_"):
        model._export_stacked(point, output)
    else:
        network = dataclasses.replace(model._network(), precision=point, values={}, loadings=None)
        formats.export(network, output)


def _point(model: Any, path: str, alpha: float) -> Any:
    kept = {p.alpha: p.precision for p in getattr(model, "path_", []) if p.precision is not None}
    if alpha not in kept:
        remedy = f"Choose from {', '.join(map(str, kept))}" if kept else "Fit with --alphas"
        raise InputError(f"{path} has no path point at alpha {alpha:g}. {remedy}.")
    return kept[alpha]


@click.command()
@_model
@click.option("-o", "--output", required=True, help="A .csv, .tsv or .xlsx table.")
@_memory
def differences(path: str, output: str, memory: str | None) -> None:
    """Rank the edges that differ between the groups of a saved MODEL."""
    check_table(output, path)
    table = _joint(_load(path, memory), path)._differences()
    write_table(output, list(table), rows_of(list(table.values())))
    click.echo(f"Wrote {output}: {len(table['source']):,} edges differ.", err=True)


def _joint(model: Any, path: str) -> Any:
    if not hasattr(model, "groups_"):
        raise InputError(f"{path} has no groups. Fit with --method joint.")
    return model


@click.command()
@_model
@click.option(
    "-o",
    "--output",
    required=True,
    help="A .csv, .tsv or .xlsx table, or an image like the data's, with clusters from 1.",
)
@click.option(
    "--method", type=click.Choice(CLUSTER_METHODS), default="modularity", show_default=True
)
@click.option(
    "--resolution",
    default=1.0,
    show_default=True,
    help="For modularity: higher gives smaller clusters.",
)
@click.option(
    "--neighbors",
    help="For persistence: which variables are adjacent, as a table of source,target or as a .npz "
    "or .mtx matrix, or GIFTI meshes separated by commas. By default, an image's grid.",
)
@click.option(
    "--persistence",
    default=0.0,
    show_default=True,
    help="For persistence: merge the peaks of degree that stand out by no more than this.",
)
@_seed
@_memory
def cluster(path: str, output: str, memory: str | None, **options: Any) -> None:
    """Group the variables of a saved MODEL."""
    if image_format(output):
        check_outputs([output], path, *(options["neighbors"] or "").split(","))
    else:
        check_table(output, path, options["neighbors"])
    model = _load(path, memory)
    labels, network = model.cluster(**options), model._network()
    adjacency = network.adjacency()
    if image_format(output):
        write_image(network.geometry, labels + 1, "cluster", output)
    else:
        columns = (network.labels, labels, np.diff(adjacency.indptr))
        write_table(output, ("variable", "cluster", "degree"), rows_of(columns))
    sizes = np.bincount(labels)
    click.echo(
        f"Wrote {output}: {np.count_nonzero(sizes > 1):,} clusters and "
        f"{np.count_nonzero(sizes == 1):,} lone variables. The largest has {sizes[0]:,}, and the "
        f"modularity is {modularity(adjacency, labels):.3f}.",
        err=True,
    )


@click.command()
@_model
@click.option("-o", "--output", required=True, help="A .png, .svg or .pdf file.")
@click.option(
    "--clusters", help="A table of variable,cluster to colour by. By default, modularity."
)
@_seed
@_memory
def plot(path: str, output: str, clusters: str | None, seed: int, memory: str | None) -> None:
    """Draw a saved MODEL: its network, its sparsity pattern and how alpha was chosen."""
    protect_inputs(output, [path])
    check_picture_path(output)
    model = _load(path, memory)
    labels = None if clusters is None else _read_clusters(clusters, model._network())
    model.plot(output, clusters=labels, seed=seed)
    click.echo(f"Wrote {output}", err=True)


def _read_clusters(path: str, network: Network) -> Array:
    table = read_columns(Path(path), ("variable", "cluster"))
    labels = np.full(network.n_variables, None, object)
    labels[network.locate(table["variable"])] = table["cluster"]
    if missing := [column for column, label in enumerate(labels) if label is None]:
        name = network.labels[missing].tolist()[0]
        raise InputError(f"{path} gives no cluster for {name!r}. List every variable.")
    return labels


@click.command()
@_model
@click.argument("data")
@click.option("-o", "--output", help="A table of each sample's squared Mahalanobis distance.")
@click.option(
    "--transpose/--no-transpose",
    default=None,
    help="Whether rows of DATA are variables. By default, as in the fit.",
)
@click.option(
    "--covariates", help="Those of the samples in DATA, if the fit took some from a table."
)
@click.option("--groups", help="Those of the samples in DATA, for a joint model.")
@_memory
def score(
    path: str,
    data: str,
    output: str | None,
    transpose: bool | None,
    covariates: str | None,
    groups: str | None,
    memory: str | None,
) -> None:
    """Print as JSON the mean log-likelihood of the samples in DATA under a saved MODEL."""
    if output is not None:
        check_table(output, path, data, covariates, groups)
    model = _load(path, memory)
    if transpose is not None:
        model.set_params(transpose=transpose)
    if groups is not None or hasattr(model, "groups_"):
        distances, parts = _joint(model, path)._scored(data, groups, covariates)
        value = model._mean_likelihood(parts)
    else:
        distances = model.mahalanobis(data, covariates=covariates)
        value = model._log_likelihood(distances)
    scored = [(sample, d) for sample, d in enumerate(distances.tolist()) if not math.isnan(d)]
    if output is not None:
        write_table(output, ("sample", "mahalanobis"), scored)
    finite = value if math.isfinite(value) else None
    click.echo(json.dumps({"log_likelihood": finite, "n_samples": len(scored)}))


@click.command()
@_model
@click.argument("variables", nargs=-1, required=True)
@click.option("-o", "--output", required=True, help="A .csv, .tsv or .xlsx table.")
@_memory
def covariance(path: str, variables: tuple[str, ...], output: str, memory: str | None) -> None:
    """Write a saved MODEL's covariance between the named VARIABLES and all others."""
    check_table(output, path)
    model = _load(path, memory)
    columns, labels = model.covariance_columns(variables), model._network().labels.tolist()
    rows = ([label, *row.tolist()] for label, row in zip(labels, columns, strict=True))
    write_table(output, ("variable", *variables), rows)
    click.echo(f"Wrote {output}", err=True)
