"""The graphical lasso's targets: python -m harness glasso fit|real|forced|screen|scaling|start."""

import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.sparse as sp

from harness.cases import data_file
from harness.measure import g_seconds, measure
from harness.problems import factors_over_chain, smooth_voxels
from ooc_precision import GraphicalLasso, datasets
from ooc_precision.covariance import screen as kernels
from ooc_precision.covariance.pairs import join
from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.data.source import ArraySource
from ooc_precision.data.variables import load_variables
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.driver import Settings, solve

SOLVERS = ["auto", "bigquic", "dense", "local", "secant", "sparse", "sweeps"]
_REPEATED_SECONDS = 4


def forced(name: str, alpha: float | None, **parameters: Any) -> GraphicalLasso:
    """An estimator with any of `SOLVERS`, of which the last four are otherwise left to "auto"."""

    class Forced(GraphicalLasso):
        def _solve(self, covariance: Any, penalty: Any, start: Any, run: Run) -> Any:
            settings = Settings(name, self.penalize_diagonal, self._stopping)
            return solve(covariance, penalty, settings, start, run)

    return Forced(alpha, progress=False).set_params(**parameters)


def _best_time(model: GraphicalLasso, data: Any) -> float:
    """Short fits are repeated, as the first also loads the cached kernels."""
    times: list[float] = []
    while sum(times) < _REPEATED_SECONDS and len(times) < 5:
        began = time.perf_counter()
        model.fit(data)
        times.append(time.perf_counter() - began)
    return min(times)


def _fit(data: str, alpha: Any, solver: str, output: str | None, parameters: dict) -> tuple:
    forced(solver, 0.35).fit(datasets.sample(datasets.chain_precision(2500), 100))
    model = forced(solver, alpha, **parameters)
    seconds = _best_time(model, data)
    if output:
        sp.save_npz(output, model.precision_, compressed=False)
    return seconds, model.report_


def _fit_alone(data: object, alpha: Any, solver: str, output: str | None, **given: Any) -> tuple:
    """In a new process, whose peak memory is that of this fit."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_fit, str(data), alpha, solver, output, given).result()


def _figures(name: str, seconds: float, report: Any) -> str:
    g = g_seconds(report.n_samples, report.n_variables)
    return (
        f"{name} {report.alpha:.4g}: {seconds:.3g} s, {seconds / g:.3g} G, "
        f"{report.peak_memory / 1e6:.0f} MB, {report.n_edges:,} edges, "
        f"residual {report.kkt_residual:.1e}, {report.solvers}"
    )


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.argument("data")
@click.argument("alpha", type=float)
@click.option("--solver", type=click.Choice(SOLVERS), default="auto")
@click.option("--penalize-diagonal", is_flag=True)
@click.option("--memory")
@click.option("--threads", type=int)
@click.option("-o", "--output", help="Keep the estimate, as a .npz file.")
def fit(data: str, alpha: float, solver: str, output: str | None, **parameters: Any) -> None:
    """The time of a fit in G, and its peak memory."""
    seconds, report = _fit_alone(data, alpha, solver, output, **parameters)
    print(_figures(Path(data).name, seconds, report))
    sys.exit(not report.converged)


#: Strongly coupled problems: the file's stem, alpha, whether the diagonal is penalised, and the
#: targets in G and in GB. docs/performance.md says where the data comes from.
_REAL = [
    ("fmri_surface", 0.7, False, 8, 1),
    ("fmri_surface", 0.5, False, 40, 2.5),
    ("fmri_volume", 0.7, False, 1.5, 0.7),
    ("fmri_volume", 0.5, False, 40, 8),
    ("all_leukemia", None, False, 250, 1.5),
    ("pbmc", None, False, 8, 1),
    ("brain-228483", 0.6, True, 2, 4),
    ("brain-228483", 0.5, True, 10, 10),
    ("chain-1000000", 0.43, True, 0.45, 2),
]


@main.command()
@click.argument("files", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--alpha", "only", type=float, help="Only the problems with this penalty.")
@click.option("--memory-share", default=1.0, help="Of the target, as the budget.")
@click.option("--threads", type=int)
@click.option("--plan", "planned", is_flag=True, help="Also give the forecast.")
@click.option("-o", "--folder", type=Path, help="Keep the estimates there, as .npz files.")
def real(
    files: tuple[Path, ...],
    only: float | None,
    memory_share: float,
    threads: int | None,
    planned: bool,
    folder: Path | None,
) -> None:
    """The standard problems on these .npy files, each within its target of memory."""
    paths, failed = {path.stem: path for path in files}, False
    for name, alpha, diagonal, most_g, gigabytes in _REAL:
        if name not in paths or only not in (None, alpha):
            continue
        options: dict[str, Any] = {"penalize_diagonal": diagonal, "threads": threads}
        options["memory"] = 1e9 * gigabytes * memory_share
        output = str(folder / f"{name}-{alpha or 'default'}.npz") if folder else None
        seconds, report = _fit_alone(paths[name], alpha, "auto", output, **options)
        print(f"{_figures(name, seconds, report)}; the target is {most_g} G", flush=True)
        if planned:
            print(f"plan: {GraphicalLasso(alpha, **options).plan(paths[name]).seconds:.3g} s")
        failed |= not report.converged
    sys.exit(failed)


@main.command("forced")
@click.argument("kind", type=click.Choice(["voxels", "factors"]))
@click.argument("size", type=int)
@click.argument("alphas", type=float, nargs=-1)
def forced_solvers(kind: str, size: int, alphas: tuple[float, ...]) -> None:
    """Each solver against auto, on a cube of this side or on this many variables with factors."""
    x = smooth_voxels(size) if kind == "voxels" else factors_over_chain(size)
    warnings.simplefilter("ignore")
    for solver in SOLVERS:
        forced(solver, 0.5).fit(x[:, :700])
    for alpha in alphas:
        model = forced("auto", alpha)
        auto, solvers = _best_time(model, x), model.report_.solvers
        cells = [f"auto {auto:.2f} s ({', '.join(sorted(solvers.keys() - {'isolated', 'small'}))})"]
        for solver in SOLVERS[1:]:
            model = forced(solver, alpha, max_time=1.2 * auto + 0.1)
            seconds = min(model.fit(x).report_.seconds for _ in range(1 + 2 * (auto < 0.5)))
            cells.append(
                f"{solver} " + (f"{seconds:.2f} s" if model.report_.converged else "slower")
            )
        print(f"{kind} {x.shape[1]} {alpha}: {', '.join(cells)}", flush=True)


@contextlib.contextmanager
def _kernel(name: str) -> Iterator[None]:
    os.environ[kernels.SETTING] = name
    try:
        yield
    finally:
        del os.environ[kernels.SETTING]


def _float64_pairs(x: Array, threshold: float) -> Array:
    z = x - x.mean(axis=0, dtype=np.float64)
    z, keys = (z / np.linalg.norm(z, axis=0)).T.copy(), []
    for rows in spans(len(z), 500):
        for columns in spans(len(z), 2000, rows.start):
            block = abs(z[rows] @ z[columns].T)
            i, j = np.divmod(np.flatnonzero(block > threshold), block.shape[1])
            i, j = i + rows.start, j + columns.start
            keys.append((i * len(z) + j)[i < j])
    return np.sort(np.concatenate(keys))


@main.command()
@click.argument("data")
@click.argument("threshold", type=float)
@click.option("--tails", type=float, help="Scale each value as a t of this many degrees would.")
@click.option("--exact", is_flag=True, help="Compare the pairs with those of a float64 product.")
def screen(data: str, threshold: float, tails: float | None, exact: bool) -> None:
    """The screen of a .npy file under each kernel."""
    x = np.load(data)
    if tails:
        x /= np.sqrt(np.random.default_rng(0).chisquare(tails, x.shape) / tails)
    g, expected = g_seconds(*x.shape), _float64_pairs(x, threshold) if exact else None
    for name in ["auto", *kernels.available_kernels()]:
        with _kernel(name), Run() as run:
            for part in (x[:, :1000], x):
                covariance = SampleCovariance(load_variables(ArraySource(part), True, run)[0])
                began = time.perf_counter()
                found = covariance.screen(threshold, run)
                seconds = time.perf_counter() - began
            pairs = join(found.chunks())
        keys = np.sort(pairs.rows.astype(np.int64) * x.shape[1] + pairs.columns)
        cost = f"{seconds:.2f} s, {seconds / g:.2f} G"
        print(f"{name} ({run.screen_kernel}): {cost}, {len(keys):,} pairs")
        if expected is not None and not np.array_equal(keys, expected):
            sys.exit("These are not the float64 pairs.")


@main.command()
@click.option("-p", "n_variables", default=20_000)
@click.option("--alpha", default=0.4)
def scaling(n_variables: int, alpha: float) -> None:
    """A chain with 100, 1,000 and 10,000 samples."""
    for n in (100, 1000, 10_000):
        path = data_file("chain", n_variables, n)
        seconds, report = _fit_alone(path, alpha, "auto", None, penalize_diagonal=True)
        print(f"n={n}: {seconds:.2f} s, {report.peak_memory / 1e6:.0f} MB, {report.screen_kernel}")


@main.command()
@click.argument("data", required=False)
@click.option("--alpha", default="0.3")
def start(data: str | None, alpha: str) -> None:
    """The whole command with an empty cache of kernels, and again; by default on 200 variables."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        command = [
            sys.executable,
            "-m",
            "ooc_precision",
            "fit",
            data or str(data_file("chain", 200)),
        ]
        for name in ("first", "second", "third"):
            done = measure([*command, "--alpha", alpha, "-o", f"{folder}/theta.npz"])
            print(f"{name}: {done.seconds:.1f} s; says it compiles: {'Compiling' in done.stderr}")
            if done.status:
                sys.exit(done.stderr)


if __name__ == "__main__":
    main()
