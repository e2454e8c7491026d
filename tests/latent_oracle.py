"""The graphical lasso with latent variables, in dense float64."""

import numpy as np


def violation(s, theta, f, penalty, mu):
    """Of the optimality conditions, with those on L relative to mu. Fails unless Θ - L ≻ 0."""
    assert (theta == theta.T).all()
    np.linalg.cholesky(theta - f @ f.T)
    gap = s - np.linalg.inv(theta - f @ f.T)
    signed = np.where(theta == 0, 0, penalty) * np.sign(theta)
    sparse = np.where(theta == 0, abs(gap) - penalty, abs(gap + signed)).max()
    basis = np.linalg.qr(f)[0]
    on_factors = np.linalg.norm(gap @ basis - mu * basis, axis=0).max(initial=0)
    return max(sparse, on_factors / mu, np.linalg.eigvalsh(gap)[-1] / mu - 1)


def on_scale_of_s(x, model):
    """S, Θ and F."""
    s = np.atleast_2d(np.cov(np.asarray(x, float).T, bias=True))
    std = np.sqrt(s.diagonal()) if model.standardize else np.ones(len(s))
    scale = np.outer(std, std)
    return s / scale, model.precision_.toarray() * scale, model.loadings_ * std[:, None]


def judge(x, model):
    """The largest violation, and the objective."""
    s, theta, f = on_scale_of_s(x, model)
    penalty, whole = model.alpha_ * (1 - np.eye(len(s))), theta - f @ f.T
    terms = (s * whole).sum() + (penalty * abs(theta)).sum() + model.mu_ * (f**2).sum()
    return violation(s, theta, f, penalty, model.mu_), terms - np.linalg.slogdet(whole)[1]


def admm(s, alpha, mu, steps=1500):
    """Θ and L, by alternating directions on R = Θ - L (Ma, Xue and Zou 2013)."""
    theta, low, dual = np.eye(len(s)), np.zeros_like(s), np.zeros_like(s)
    penalty = alpha * (1 - np.eye(len(s)))
    for _ in range(steps):
        values, vectors = np.linalg.eigh(theta - low - dual - s)
        whole = vectors * (values + np.sqrt(values**2 + 4)) / 2 @ vectors.T
        theta = whole + low + dual
        theta -= np.clip(theta, -penalty, penalty)
        values, vectors = np.linalg.eigh(theta - whole - dual)
        low = vectors * np.maximum(values - mu, 0) @ vectors.T
        dual += whole - theta + low
    return theta, low
