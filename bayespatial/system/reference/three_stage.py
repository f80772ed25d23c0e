"""Two- and three-stage least squares for a system with constant coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array
from bayespatial.reference.strength import span


@dataclass(frozen=True)
class Moments:
    """One equation, y = regressors @ b + error, whose error is orthogonal to the instruments."""

    y: Array
    regressors: Array
    instruments: Array  # the exogenous regressors among them

    def take(self, rows: Array) -> "Moments":
        return Moments(self.y[rows], self.regressors[rows], self.instruments[rows])


def residuals(equations: Sequence[Moments], coefficients: Array) -> Array:
    """One column an equation, from the stacked coefficients."""
    edges = np.cumsum([e.regressors.shape[1] for e in equations])[:-1]
    pieces = zip(equations, np.split(coefficients, edges))
    return np.column_stack([e.y - e.regressors @ b for e, b in pieces])


def stacked_least_squares(
    equations: Sequence[Moments], form: str = "2sls", clusters: Array | None = None
) -> tuple[Array, Array, Array]:
    """The stacked coefficients, and their robust and their classical covariance.

    Every form solves H'(y - X b) = 0 (Wooldridge, Econometric Analysis of Cross Section and Panel
    Data, section 8.3). With X^ the regressors projected on their own equation's instruments Z,
    and O the covariance of the 2SLS errors, Sigma kron I:

    - "2sls": H = X^.
    - "3sls": H = O^-1 X^, with X^ in place of X (Zellner and Theil 1962). It is consistent when
      all equations share their instruments.
    - "gmm": H = Z (Z' O Z)^-1 Z' X. It equals "3sls" then, and is consistent otherwise too.
    """
    n, size = len(equations[0].y), len(equations)
    units = np.concatenate([np.linalg.norm(e.regressors, axis=0) for e in equations])
    bases = block_diag(*(span(e.instruments) for e in equations))
    y = np.concatenate([e.y for e in equations])
    X = block_diag(*(e.regressors for e in equations)) / units
    H = projected = bases @ (bases.T @ X)
    coefficients = np.linalg.lstsq(projected, y)[0]
    errors = (y - X @ coefficients).reshape(size, n)
    sigma = errors @ errors.T / n

    def across(matrix: Array, stacked: Array) -> Array:
        return (matrix @ stacked.reshape(size, -1)).reshape(stacked.shape)

    if form == "3sls":
        H = across(np.linalg.inv(sigma), projected)
    elif form == "gmm":
        H = bases @ np.linalg.solve(bases.T @ across(sigma, bases), bases.T @ X)
    bread = np.linalg.inv(H.T @ (projected if form == "3sls" else X))
    if form != "2sls":
        coefficients = bread @ (H.T @ y)
    scores = (H * (y - X @ coefficients)[:, None]).reshape(size, n, -1).sum(axis=0)
    if clusters is not None:
        sums = np.zeros((clusters.max() + 1, scores.shape[1]))
        np.add.at(sums, clusters, scores)
        scores = sums
    robust, classical = (
        bread @ meat @ bread.T / np.outer(units, units)
        for meat in (scores.T @ scores, H.T @ across(sigma, H))
    )
    return coefficients / units, robust, classical
