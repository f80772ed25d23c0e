"""Moments for errors that hold the units' effects, as those of re(id, spatial=True) do."""

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError
from bayespatial.gaussian.covariance import influence_of, inverse, mapped
from bayespatial.operators.unit_effects import UnitEffects

EDGE = 0.99


def least(loss: Polynomial) -> float:
    """The lambda that minimises a quartic, whose minima are among the roots of a cubic."""
    candidates = np.clip(np.r_[loss.deriv().roots().real, -1, 1], -EDGE, EDGE)
    return float(candidates[np.argmin(loss(candidates))])


def _check_noise(noise: float, total: float) -> None:
    if not noise > 1e-12 * total:
        raise BayespatialError("The errors do not vary within units. Fit one period alone.")


def components(effects: UnitEffects, errors: Array, clusters: Array) -> tuple[Array, Array]:
    """sigma and icc from the variance within and between units, and their clustered covariance."""
    units, counts, n = effects.codes, effects.counts, len(errors)
    means, df = effects.means(errors), n - len(counts)
    within, between = np.bincount(units, (errors - means) ** 2), np.bincount(units, means**2)
    _check_noise(noise := within.sum() / df, errors.var())
    effect = (between.sum() - len(counts) * noise) / n
    on_noise = (within - (counts - 1) * noise) / df
    on_effect = (between - counts * effect - noise - len(counts) * on_noise) / n
    on_icc = (noise * on_effect - effect * on_noise) / (noise + effect) ** 2
    of_unit = clusters[np.unique(units, return_index=True)[1]]
    scores = np.array([np.bincount(of_unit, s) for s in (on_noise / np.sqrt(4 * noise), on_icc)])
    lowest = EDGE * effects.limits()[0]
    return np.array([np.sqrt(noise), max(effect / (noise + effect), lowest)]), scores @ scores.T


def is_textbook_panel(effects: UnitEffects, links: Sparse) -> bool:
    """Whether it is balanced, with the same weights in every period."""
    probe = np.random.default_rng(0).standard_normal(effects.n)
    commutes = np.allclose(effects.means(links @ probe), links @ effects.means(probe))
    return commutes and not np.ptp(effects.counts)


def textbook(effects: UnitEffects, links: Sparse, columns: Array, y: Array) -> tuple[Array, Array]:
    """(sigma, icc, lambda, b) and their covariance, for normal errors of one variance.

    It is the partially weighted estimator of Kapoor, Kelejian and Prucha (2007): e'e, e'M'Me and
    e'Me are matched to their means, within units and between them, and b is then by GLS.
    """
    n, units = len(y), len(effects.counts)
    u = y - columns @ (influence_of(columns) @ y)
    pair, dfs = np.c_[u, -(links @ u)], np.array([n - units, units])
    forms = [sp.eye_array(n, format="csr"), links.T @ links, (links + links.T) / 2]
    traces = np.array([form.trace() for form in forms]) / n
    parts = pair - effects.means(pair), effects.means(pair)
    products = np.array([[part.T @ (form @ part) for form in forms] for part in parts])
    # Within and between, by moments, by powers of lambda.
    moments = np.stack([products[..., 0, 0], 2 * products[..., 0, 1], products[..., 1, 1]], -1)
    moments /= dfs[:, None, None]
    fitted = traces @ moments / (traces @ traces)  # the two variances, given lambda
    left = moments - traces[:, None] * fitted[:, None]
    losses = [sum((Polynomial(m) ** 2 for m in part), Polynomial([0])) for part in left]
    powers = least(losses[0]) ** np.arange(3)
    first = np.array([fitted[0] @ powers, moments[1, 0] @ powers])
    _check_noise(first[0], y.var())
    weights = dfs / first**2
    lam = least((losses[0] * weights[0] + losses[1] * weights[1]) / weights[0])
    noise, total = variances = fitted @ lam ** np.arange(3)

    slopes = np.c_[-np.kron(np.eye(2), traces[:, None]), (moments @ [0, 1, 2 * lam]).ravel()]
    weighted = slopes.T * np.repeat(weights, 3)
    shared = np.array([[2 * a.multiply(b).sum() / n for a in forms] for b in forms])
    spread = mapped(
        inverse(weighted @ slopes) @ weighted, np.kron(np.diag(variances**2 / dfs), shared)
    )
    periods = n / units
    scale = total + (periods - 1) * noise
    icc = (total - noise) / scale
    of_icc = np.array([-total, noise, 0]) * periods / scale**2
    back = np.array([[0.5 / np.sqrt(noise), 0, 0], of_icc, [0, 0, 1]])

    both = np.c_[columns, y]
    both = effects.scaled(both - lam * (links @ both), icc)
    influence = influence_of(both[:, :-1])
    point = np.r_[np.sqrt(noise), icc, lam, influence @ both[:, -1]]
    return point, block_diag(mapped(back, spread), noise * influence @ influence.T)
