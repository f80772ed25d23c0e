"""The pilot that chose the default noise of select_weights, on seeds that the study does not use.

To afford many noise models, each posterior is found by importance sampling around its mode, with
the library's priors but none of its code.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import digamma, gammaln, logsumexp
from scipy.stats import rankdata

from benchmarks.debarsy_ertur.design import matrices, neighbour_cells, paper_cells, regressors
from benchmarks.study import Run, averaged, table

SEED, PROPOSALS, DF = 7001, 500, 10
# Whether it is Student-t, what the log sd is linear in, and the prior sd of a standardised slope.
NOISES = {
    "normal": (False, (), 1),
    "student": (True, (), 1),
    "student ~ x1 + x2": (True, ("regressors",), 1),
    "~ x1 + x2": (False, ("regressors",), 1),
    "wider": (False, ("ranks",), 1),
    "auto": (False, ("ranks",), 0.5),
}


@cache
def dense(n, name):
    """The matrix, a table of what depends on rho alone, and the diagonal of W^2."""
    matrix = matrices(n)[name].sparse.toarray()
    grid = np.tanh(np.linspace(-4, 4, 4001))
    roots = np.linalg.eigvals(matrix)
    gaps = 1 - grid[:, None] * roots
    curves = np.log(np.abs(gaps)).sum(1), -(roots / gaps).real.sum(1), (1 / gaps).real.mean(1)
    return matrix, grid, curves, (matrix * matrix.T).sum(axis=1)


def posterior(cell, y, noise, rng):
    """Draws of rho and of both regressors' impacts under the true matrix, and their weights."""
    student, parts, width = NOISES[noise]
    matrix, grid, (logdet, slope, direct), _ = dense(cell.n, cell.matrix)
    x = regressors(cell.n).to_numpy()
    feedback = np.array([dense(cell.n, other)[3] for other in cell.candidates]).T
    ranks = rankdata(np.c_[x, feedback.round(12)], axis=0)
    z = np.hstack([x[:, :0], *({"regressors": x, "ranks": ranks}[p] for p in parts)])
    z = z[:, z.std(axis=0) > 1e-9]
    design, z = (np.c_[np.ones(cell.n), (c - c.mean(0)) / c.std(0)] for c in (x, z))
    spread, y = y.std(), (y - y.mean()) / y.std()
    lagged, end = matrix @ y, 4 + z.shape[1]
    precision = np.r_[0, 10.0**-2, 5.0**-2, 5.0**-2, 0, [width**-2] * (end - 5), [0] * student]

    def density(p, gradient=False):
        """Of (arctanh rho, coefficients, log sigma and its slopes, log nu), row by row."""
        rho, log_sd, sigma = np.tanh(p[:, 0]), p[:, 4:end] @ z.T, np.exp(p[:, 4])
        inverse = np.exp(-log_sd)
        e = (y - rho[:, None] * lagged - p[:, 1:4] @ design.T) * inverse
        value = np.interp(rho, grid, logdet) - log_sd.sum(1) - p**2 @ precision / 2
        value += np.log1p(1e-12 - rho**2) + p[:, 4] - sigma**2 / 2
        if student:
            nu = np.exp(p[:, -1])
            tails, pull = np.log1p(e**2 / nu[:, None]).sum(1), (nu[0] + 1) * e / (nu[0] + e**2)
            value += cell.n * (gammaln((nu + 1) / 2) - gammaln(nu / 2) - p[:, -1] / 2)
            value += 2 * p[:, -1] - nu / 10 - (nu + 1) / 2 * tails
        else:
            value, pull = value - (e**2).sum(1) / 2, e
        if not gradient:
            return value
        on_mean, on_sd = (pull * inverse)[0], (pull * e - 1)[0]
        on_rho = (on_mean @ lagged + np.interp(rho, grid, slope)) * (1 - rho**2) - 2 * rho
        out = np.concatenate([on_rho, on_mean @ design, on_sd @ z, [0] * student])
        out[4] += 1 - sigma[0] ** 2
        if student:
            constant = cell.n * (digamma((nu + 1) / 2) - digamma(nu / 2))
            out[-1:] = (nu * (constant - tails) + on_sd.sum()) / 2 + 2 - nu / 10
        return -value[0], precision * p[0] - out

    start = np.r_[0.3, np.zeros(end - 1), [2.0] * student]
    bounds = [(-3.9, 3.9)] + [(-6, 6)] * (len(start) - 1)
    mode = minimize(lambda p: density(p[None], True), start, jac=True, bounds=bounds).x
    steps = [density(p[None], True)[1] for p in [mode, *(mode + 1e-3 * np.eye(len(mode)))]]
    hessian = (np.array(steps[1:]) - steps[0]) / 1e-3
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    sds = 1.1 / np.sqrt(np.maximum(curvatures, 0.5))  # the search can stop on a flat shoulder
    shocks = rng.standard_normal((PROPOSALS, len(mode)))
    shocks /= np.sqrt(rng.chisquare(DF, (PROPOSALS, 1)) / DF)
    points = mode + shocks * sds @ axes.T
    weights = density(points) + (DF + len(mode)) / 2 * np.log1p((shocks**2).sum(1) / DF)
    rho, b = np.tanh(points[:, 0]), points[:, 2:4] * spread / x.std(0)
    own, total = b * np.interp(rho, grid, direct)[:, None], b / (1 - rho[:, None])
    return np.c_[rho, own, total - own, total], np.exp(weights - logsumexp(weights))


def covered(run, cell, times):
    """For each data set and noise, whether the intervals hold rho and the direct impact of x1."""
    rng, y = np.random.default_rng(SEED), cell.responses(run.times or times, SEED)
    truth = np.repeat(list(cell.truth.values()), [1, 2, 2, 2])

    def one(j):
        fits = {noise: posterior(cell, y[j], noise, rng) for noise in NOISES}
        below = {noise: weights @ (draws < truth) for noise, (draws, weights) in fits.items()}
        return (pd.DataFrame(below).T[[0, 1]] - 0.5).abs() < 0.475

    return run.replicated(one, times)


@table
def coverage(run: Run) -> pd.DataFrame:
    paper, groups = (
        averaged(rows for cell in run.size(cells, cells[:1]) for rows in covered(run, cell, times))
        for cells, times in ((paper_cells(), 20), (neighbour_cells(), 100))
    )
    columns = {
        "paper's design, 800 sets: rho": paper[0],
        "direct impact of x1": paper[1],
        "variance by neighbours, 400 sets: rho": groups[0],
    }
    return pd.DataFrame(columns).drop("wider").rename('`"{}"`'.format).rename_axis("noise")
