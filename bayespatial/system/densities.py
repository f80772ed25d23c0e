"""A system's errors at each draw: their densities, for leave-one-out, and their summaries."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import Draws, n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.noise.tails import student_log_density
from bayespatial.system.equation import feed_back
from bayespatial.system.factors import Factor, Response
from bayespatial.system.parameters import Parameters, corr_label, correlation_root, whitened
from bayespatial.system.predictor import Predictor


class Errors:
    """One factor's errors, as draws by rows."""

    def __init__(self, parameters: Parameters, factor: Factor, values: Values) -> None:
        self.factor, self.values = factor, values
        self.theta = {p: parameters.coefficients(values, p) for p in factor.predictors}
        self.nu = values["nu"][:, [parameters.position(factor)]] if factor.student else None

    def _times(self, predictor: Predictor, rows: slice, values: Array | None = None) -> Array:
        return (predictor.matrix(values)[rows] @ self.theta[predictor].T).T

    def residual(self, regression: Response, rows: slice) -> Array:
        return regression.y[rows] - self._times(regression.mean, rows)

    def loadings(self, rows: slice) -> list[list[Array]]:
        """Each residual as a sum of independent errors of scale 1, one a regression so far."""
        out: list[list[Array]] = []
        for j, r in enumerate(self.factor.regressions):
            slopes = [(self._times(r.mean, rows, c.slopes), out[c.source]) for c in r.controls]
            earlier = [sum(s * row[k] for s, row in slopes if k < len(row)) for k in range(j)]
            out.append([*earlier, np.exp(self._times(r.noise, rows))])  # type: ignore[list-item]
        if "partial" in self.values:
            root = correlation_root(list(self.values["partial"].T[..., None]), len(out))
            out = [[own[-1] * entry for entry in row] for own, row in zip(out, root)]
        return out

    def log_density(self, rows: slice, size: int) -> Array:
        """Of the first `size` regressions' responses."""
        regressions, root = self.factor.regressions[:size], self.loadings(rows)[:size]
        errors = whitened([self.residual(r, rows) for r in regressions], root)
        out = student_log_density(np.square(errors).sum(axis=0), self.nu, size)
        out -= sum(np.log(row[-1]) for row in root)
        if "partial" in self.values:
            out += np.linalg.slogdet(np.eye(size) - self._links(rows, out.shape))[1]
        return out

    def _links(self, rows: slice, shape: tuple[int, ...]) -> Array:
        out = np.zeros((*shape, *[len(self.factor.regressions)] * 2))
        for j, k, predictor, slopes in self.factor.links():
            out[..., j, k] = self._times(predictor, rows, slopes)
        return out

    def generated(self, rows: slice, rng: np.random.Generator) -> list[Array]:
        """All its variables together. They enter linearly, so one step from the data solves it."""
        regressions, root, nu = self.factor.regressions, self.loadings(rows), self.nu
        z = rng.standard_normal((len(root), *root[0][0].shape))
        z *= 1.0 if nu is None else np.sqrt(nu / rng.chisquare(nu, z.shape[1:]))
        gaps = [
            sum(map(np.multiply, row, z)) - self.residual(r, rows)
            for row, r in zip(root, regressions)
        ]
        links = self._links(rows, z.shape[1:])
        if not np.linalg.det(np.eye(len(root)) - links).all():
            raise BayespatialError("I - Lambda is singular at these values. Change a cross-effect.")
        changes = feed_back(links, np.stack(gaps, axis=-1))
        return [r.y[rows] + changes[..., j] for j, r in enumerate(regressions)]

    def replicates(self, rows: slice, rng: np.random.Generator) -> list[Array]:
        """Of each response: all together under the full likelihood, else given those before it."""
        if "partial" in self.values:
            return self.generated(rows, rng)
        regressions, root = self.factor.regressions, self.loadings(rows)
        residuals, nu = [self.residual(r, rows) for r in regressions], self.nu
        z = rng.standard_normal((len(root), *residuals[0].shape))
        errors, out = whitened(residuals, root), []
        for j, r in enumerate(regressions):
            if nu is not None:
                distance = sum(error**2 for error in errors[:j])
                z[j] *= np.sqrt((nu + distance) / rng.chisquare(nu + j, z.shape[1:]))
            out.append(r.y[rows] + root[j][-1] * (z[j] - errors[j]))
        return out


def replicated(parameters: Parameters, values: Values, rng: np.random.Generator) -> Array:
    """Draws by rows by equations."""
    structural = {r.mean: j for j, r in enumerate(parameters.structural)}
    out = np.empty((n_draws(values), len(parameters.structural[0].y), len(structural)))
    for factor in parameters.factors:
        errors = Errors(parameters, factor, values)
        for rows in blocks(out.shape[1], len(out) * len(factor.regressions) ** 2):
            for r, own in zip(factor.regressions, errors.replicates(rows, rng)):
                if r.mean in structural:
                    out[:, rows, structural[r.mean]] = own
    return out


def row_densities(parameters: Parameters, draws: Draws) -> Iterator[tuple[float, Iterator[Array]]]:
    """Weights, and blocks of log densities whose weighted sum is that of each row's responses.

    Under limited information a response is described once in every factor that holds it, and
    those descriptions share its weight equally. With two equations that each hold the other's
    response, that is the mean of two joint log densities.
    """
    responses, n = {r.variable for r in parameters.structural}, len(parameters.structural[0].y)
    times = Counter(r.variable for factor in parameters.factors for r in factor.regressions)

    def densities(errors: Errors, size: int) -> Iterator[Array]:
        for rows in blocks(n, len(draws) * size**2):
            yield draws.by_chain(errors.log_density(rows, size))

    for factor in parameters.factors:
        errors = Errors(parameters, factor, draws.values)
        shares = [(r.variable in responses) / times[r.variable] for r in factor.regressions]
        # By the chain rule, a regression's own part is the difference of two joint densities.
        for size, weight in enumerate(-np.diff([*shares, 0.0]), start=1):
            if weight:
                yield weight, densities(errors, size)


def error_summaries(parameters: Parameters, values: Values, seed: int) -> dict[str, Array]:
    """Each structural error's typical scale, and the correlation of every two.

    Limited information has no parameter for the correlation between two factors. There it is that
    of the standardised residuals, with Bayesian-bootstrap weights for its sampling error.
    """
    n, draws = len(parameters.structural[0].y), n_draws(values)
    every = [Errors(parameters, factor, values) for factor in parameters.factors]
    at = {id(r): (f, j) for f, e in enumerate(every) for j, r in enumerate(e.factor.regressions)}
    homes = [at[id(own)] for own in parameters.structural]
    pairs, rng = list(combinations(range(len(homes)), 2)), np.random.default_rng(seed)
    logs, sums = np.zeros((len(homes), draws)), np.zeros((len(pairs), 3, draws))
    for rows in blocks(n, 4 * draws * len(homes)):
        loadings = [errors.loadings(rows) for errors in every]
        own = [loadings[f][j] for f, j in homes]
        scales = [np.sqrt(sum(np.square(entry) for entry in row)) for row in own]
        logs += np.log(scales).sum(axis=-1)
        sides = zip(homes, parameters.structural, scales)
        standard = [every[f].residual(r, rows) / scale for (f, _), r, scale in sides]
        weights = rng.standard_exponential(scales[0].shape)
        for total, (a, b) in zip(sums, pairs):
            if homes[a][0] == homes[b][0]:
                correlation = sum(x * y for x, y in zip(own[a], own[b])) / (scales[a] * scales[b])
                total += [correlation.sum(axis=1), *[np.full(draws, correlation.shape[1])] * 2]
            else:
                x, y = standard[a], standard[b]
                total += (weights * np.array([x * y, x * x, y * y])).sum(axis=-1)
    names = [r.mean.prefix for r in parameters.structural]
    out = {f"{name}: sigma": np.exp(total / n) for name, total in zip(names, logs)}
    for (both, first, second), (a, b) in zip(sums, pairs):
        out[corr_label(names[a], names[b])] = both / np.sqrt(first * second)
    return out
