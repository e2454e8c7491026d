"""Hidden factors: the latent fit's speed beside GGLasso, its F1, and the cost of `factors`."""

import contextlib
import io
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.sparse as sp

from harness import cases
from harness.measure import g_seconds, measure
from harness.problems import with_hidden_factors
from harness.report import table
from ooc_precision import GraphicalLasso, LatentGraphicalLasso, datasets
from ooc_precision.metrics import edge_scores
from ooc_precision.runtime.arrays import Array

N_FACTORS, N_SAMPLES = 5, 200
_alpha = click.argument("alpha", type=float)
_mu, _rank = click.option("--mu", type=float), click.option("--rank", type=int)


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore")


def _command(data: Path, output: Path, **flags: Any) -> None:
    """Time the whole command, from outside."""
    line = [sys.executable, "-m", "ooc_precision", "fit", str(data), "--method", "latent", "--json"]
    given = [f"--{name}={value}" for name, value in flags.items() if value is not None]
    g, done = g_seconds(*np.load(data, "r").shape), measure([*line, *given, "-o", str(output)])
    if done.status:
        raise click.ClickException(done.stderr)
    report = json.loads(done.stdout)
    print(
        f"{report['n_edges']:,} edges, rank {report['rank']} at mu {report['mu']}, in "
        f"{report['n_iter']} fits. Command: {done.seconds:.2f} s = {done.seconds / g:.1f} G "
        f"and {done.peak_memory / 1e6:.0f} MB; fit: {report['seconds']:.2f} s. Wrote {output}."
    )


@main.command()
@click.argument("data", type=Path)
@_alpha
@_mu
@_rank
@click.option("--memory")
def fit(data: Path, **flags: Any) -> None:
    """The time and the memory of a fit to a .npy file."""
    _command(data, cases.cache_folder() / f"latent-{data.stem}.npz", **flags)


@main.command()
@click.argument("p", type=int)
@_alpha
@_rank
@click.option("--memory")
@click.option("--strength", default=0.25, show_default=True, help="The loadings' deviation.")
def chain(p: int, strength: float, **flags: Any) -> None:
    """A chain under five factors, and its F1 beside that of the chain alone."""
    alone, truth = cases.data_file("chain", p, N_SAMPLES), datasets.chain_precision(p)
    data, output = (cases.cache_folder() / f"hidden-{p}{suffix}" for suffix in (".npy", ".npz"))
    np.save(data, with_hidden_factors(np.load(alone), N_FACTORS, strength))
    _command(data, output, **flags)
    plain = GraphicalLasso(flags["alpha"], progress=False).fit(alone).precision_
    found, best = (edge_scores(each, truth).f1 for each in (sp.load_npz(output), plain))
    print(f"F1 {found:.3f}, and {best:.3f} without the factors.")


@main.command()
@click.option("--variables", "p", default=1000, show_default=True)
def f1(p: int) -> None:
    """F1 under five hidden factors, at the true number of edges."""
    rows = []
    for graph, make in cases.GRAPHS.items():
        truth, alone = make(p), np.load(cases.data_file(graph, p, 2 * N_SAMPLES))
        given: Any = {"n_edges": (truth.nnz - p) // 2, "progress": False}
        for strength in (0, 0.25, 0.5):
            x = with_hidden_factors(alone, N_FACTORS, strength * float(alone.std()))
            plain, removed = (GraphicalLasso(factors=k, **given).fit(x) for k in (0, N_FACTORS))
            latent = LatentGraphicalLasso(**given).fit(x)
            scores = (edge_scores(model.precision_, truth).f1 for model in (plain, removed, latent))
            share = f"{1 - alone.var() / x.var():.0%}"
            rows.append([graph, share, *(f"{s:.3f}" for s in scores), str(latent.report_.rank)])
    header = ["Graph", "The factors' share", "Plain", f"`factors={N_FACTORS}`", "`latent`"]
    print(table([*header, "Its rank"], rows))


def _best_seconds(model: Any, x: Array, repeats: int) -> float:
    return min(model.fit(x).report_.seconds for _ in range(repeats))


@main.command()
@click.argument("data", type=Path)
@_alpha
@_mu
@_rank
@click.option("--iterations", default=10_000, help="The most that GGLasso may take.")
@click.option("--rtol", default=1e-6, show_default=True, help="GGLasso's.")
def gglasso(data: Path, iterations: int, rtol: float, **given: Any) -> None:
    """Ours, with forming S and any search for mu; then GGLasso, which is given both."""
    from gglasso.solver.single_admm_solver import ADMM_SGL

    x, model = np.load(data), LatentGraphicalLasso(**given, progress=False)
    ours, s, report = _best_seconds(model, x, 3), np.corrcoef(x.T), model.report_
    print(f"Ours: {ours:.3f} s, {report.n_edges:,} edges, objective {report.objective:.4f}.")
    problem = {"lambda1": model.alpha_, "mu1": model.mu_, "latent": True}
    limits = {"max_iter": iterations, "tol": rtol / 1e3, "rtol": rtol}
    with contextlib.redirect_stdout(io.StringIO()):
        ADMM_SGL(np.eye(3), Omega_0=np.eye(3), **problem)  # It compiles.
        began = time.perf_counter()
        found = ADMM_SGL(s, Omega_0=np.eye(len(s)), **problem, **limits)[0]
    seconds, theta, low = time.perf_counter() - began, found["Theta"], found["L"]
    penalty, gap = model.alpha_ * (1 - np.eye(len(s))), s - np.linalg.inv(theta - low)
    off = np.where(theta == 0, abs(gap) - penalty, abs(gap + penalty * np.sign(theta))).max()
    linear = np.vdot(s, theta - low) + np.vdot(penalty, abs(theta)) + model.mu_ * low.trace()
    apart = abs(theta - model.precision_.toarray() * np.outer(model.scale_, model.scale_)).max()
    print(
        f"GGLasso: {seconds:.1f} s = {seconds / ours:.0f} times as long, "
        f"{np.count_nonzero(np.triu(theta, 1)):,} edges, objective "
        f"{linear - np.linalg.slogdet(theta - low)[1]:.4f}, residual {off:.1e}. "
        f"The entries of Θ differ by up to {apart:.1e}."
    )


@main.command()
@click.argument("data", type=Path, nargs=-1)
@click.option("--alpha", type=float, help="By default, the fit's own.")
@click.option("--repeats", default=3, show_default=True)
def factors(data: tuple[Path, ...], alpha: float | None, repeats: int) -> None:
    """A fit with factors=10, over a fit to the same residuals."""
    for path in data:
        x, model = np.load(path).astype(np.float32), GraphicalLasso(alpha, factors=10)
        whole = _best_seconds(model.set_params(progress=False), x, repeats)
        x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-30)
        axes = np.linalg.eigh((x @ x.T).astype(float))[1][:, -10:].astype(np.float32)
        plain = GraphicalLasso(model.alpha_, progress=False)
        alone = _best_seconds(plain, x - axes @ (axes.T @ x), repeats)
        edges = f"{model.report_.n_edges:,} and {plain.report_.n_edges:,} edges"
        print(f"{path.stem}: {whole:.3f} s over {alone:.3f} s = {whole / alone:.2f} ({edges})")


if __name__ == "__main__":
    main()
