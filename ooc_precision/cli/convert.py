"""`ooc-precision convert`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from ooc_precision.cli.options import estimator_options
from ooc_precision.data.formats.registry import split_name
from ooc_precision.data.formats.store import write_store
from ooc_precision.data.source import Source
from ooc_precision.data.transforms import TRANSFORMS, transformed
from ooc_precision.parameters.declaration import check_parameters
from ooc_precision.parameters.reading import Opening
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.files import check_writable, user_path
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import prefetched

_COPY_BYTES = 48 * MB  # PyTables, and the tiles on their way.


@estimator_options({"convert": Opening})
@click.command()
@click.argument("data")
@click.argument("store", required=False)
@click.option("-o", "--output", help="The store to write, ending in .h5. May also follow DATA.")
@click.option(
    "--transform",
    type=click.Choice(list(TRANSFORMS)),
    help="Store the values after this transform of fit's. Do not repeat it there.",
)
@click.option("--memory", help="Cap on the peak resident memory, such as 800MB or 4GB.")
@click.option("--threads", type=click.IntRange(1), help="By default, every usable core.")
@click.option("--progress/--no-progress", default=True, help="Show the long steps on stderr.")
def convert(
    data: str,
    store: str | None,
    output: str | None,
    transform: str | None,
    memory: str | None,
    threads: int | None,
    progress: bool,
    **flags: Any,
) -> None:
    """Stream DATA into an HDF5 store, which later commands open without parsing it again."""
    if (store is None) == (output is None):
        raise InputError("Name one store to write, as in -o data.h5.")
    target, opening = Path(str(store or output)), Opening(**flags)
    check_parameters(opening)
    if target.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"convert writes an HDF5 store. End {target} in .h5.")
    if user_path(target).resolve() == split_name(data)[0].resolve():
        raise InputError(f"{target} is the input, and would be lost. Name another output.")
    check_writable(target)
    with Run(memory, threads, progress=progress) as run:
        try:
            source = opening._without_empty(opening._open_input(data, run), run)
            source.notes += opening._look_for_codes(source, run)
            source = opening._complete(transformed(source, transform, run), run)
            gaps = _copy(source, target, run)
        except Stopped:
            raise KeyboardInterrupt from None
    notes = source.notes + [f"{gaps:,} missing value(s): fit will need --missing."] * (gaps > 0)
    lines = [f"Data   {source.n_samples:,} samples of {source.n_variables:,} variables"]
    click.echo("\n".join([*lines, *(f"Note   {n}" for n in notes), f"Wrote  {target}"]), err=True)


def _copy(source: Source, target: Path, run: Run) -> int:
    """Write the store, and return the number of missing values."""
    n, p, gaps = source.n_samples, source.n_variables, 0
    if not n * p:
        raise InputError(f"{source.label} has {n:,} samples of {p:,} variables. Give some of each.")
    run.budget.require(_COPY_BYTES, "writing the store")
    with (
        write_store(target, (n, p), source.float_type, source.names, source.geometry) as store,
        run.phase("Writing", n * p, "values") as phase,
    ):
        tiles = source.tiles(store.chunk_shape)
        for tile, block in zip(tiles, prefetched(lambda t: source.read(*t), tiles), strict=True):
            run.check()
            store.write(*tile, block)
            gaps += int(np.count_nonzero(np.isnan(block)))
            phase.advance(block.size)
    return gaps
