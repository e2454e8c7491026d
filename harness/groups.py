"""Chains that share most of their edges, and a dense judge of joint graphs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision import datasets
from ooc_precision.metrics import edge_scores
from ooc_precision.runtime.arrays import Array

_PIECE = 10


def shared_chains(p: int, count: int = 3, n: int = 100) -> tuple[Array, Array, list[sp.csr_array]]:
    """Samples, labels and true graphs. Each chain has the same pieces of ten, in its own order."""
    pieces, rng = np.split(np.arange(p), range(_PIECE, p, _PIECE)), np.random.default_rng(0)
    chain, truths = datasets.chain_precision(p), []
    for _ in range(count):
        places = np.argsort(np.concatenate([pieces[k] for k in rng.permutation(len(pieces))]))
        truths.append(sp.csr_array(chain[places][:, places]))
    samples = [datasets.sample(truth, n, seed=k) for k, truth in enumerate(truths)]
    return np.vstack(samples), np.repeat(np.arange(count), n), truths


def in_some_only(graphs: Sequence[sp.csr_array]) -> sp.csr_array:
    counts: Any = sum((graph != 0).astype(np.int32) for graph in graphs)
    return sp.csr_array((counts != 0) > (counts == len(graphs)))


def f1_scores(
    found: Sequence[sp.csr_array], truths: Sequence[sp.csr_array], differences: Any = None
) -> dict[str, float]:
    """Over all groups' edges, and over the pairs that only some have, or that a table lists."""
    listed = in_some_only(found)
    if differences is not None:
        ends = differences.source.to_numpy(), differences.target.to_numpy()
        listed = sp.csr_array((np.ones(len(differences)), ends), listed.shape)
    return {
        "edges": edge_scores(sp.block_diag(found), sp.block_diag(truths)).f1,
        "differences": edge_scores(listed, in_some_only(truths)).f1,
    }


def proximal_step(v: Array, alpha: float, beta: float, penalty: str) -> Array:
    """Of (groups, p, p) matrices, whose diagonals stay. Fusing is solved in its dual."""
    out = v
    if penalty == "fused":
        dual = np.zeros_like(v[1:])
        for _ in range(12 * len(v) ** 2 if len(v) > 2 else 1):
            dual = np.clip(dual + np.diff(out, axis=0) / min(len(v), 4), -beta, beta)
            out = v + np.diff(dual, axis=0, prepend=0, append=0)
    out = out - np.clip(out, -alpha, alpha)
    if penalty == "group":
        out = out * np.maximum(1 - beta / np.maximum(np.linalg.norm(out, axis=0), 1e-300), 0)
    return np.where(np.eye(v.shape[1], dtype=bool), v, out)


def residual(s: Array, theta: Array, alpha: float, beta: float, penalty: str) -> float:
    """How far a proximal gradient step would move the estimates."""
    if np.linalg.eigvalsh(theta).min() <= 0:
        return np.inf
    moved = proximal_step(theta - s + np.linalg.inv(theta), alpha, beta, penalty)
    return float(abs(moved - theta).max())


def standardised(model: Any) -> Array:
    """A fitted model's estimates on the scale of correlations."""
    scales = np.where(model.scales_ > 0, model.scales_, 1)
    dense = np.array([precision.toarray() for precision in model.precisions_])
    return dense * scales[:, :, None] * scales[:, None, :]
