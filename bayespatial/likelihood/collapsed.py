"""The likelihood with every normal coefficient integrated out.

With t and D the filtered response and design, prior precision P and Q = D'D / sigma^2 + P,

    log p(y | h) = log|I - A| + log|I - lambda M| - n log sigma - (n / 2) log 2 pi
                   + (log|P| - log|Q|) / 2 - (t't / sigma^2 - m'Q^-1 m) / 2,    m = D't / sigma^2.

One Cholesky factorisation of Q bordered by m gives both the determinant and the last term.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import n_draws, take
from bayespatial.dependence.base import Dependence
from bayespatial.dependence.emulator import Emulator
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.base import Likelihood
from bayespatial.likelihood.stack import Stack
from bayespatial.priors import Layout

_LOOP_FROM = 24  # smaller matrices go faster as one stack
_LOG_TWO_PI = np.log(2 * np.pi)


def cholesky(stack: Array) -> Array:
    """Lower factors, or NaN. The upper triangles hold leftovers, and the input is destroyed."""
    if stack.shape[-1] < _LOOP_FROM:
        try:
            return np.linalg.cholesky(stack)
        except np.linalg.LinAlgError:
            pass
    factors = np.ascontiguousarray(stack)
    for factor in factors.transpose(0, 2, 1):  # LAPACK's upper triangle is our lower one
        if dpotrf(factor, lower=0, clean=0, overwrite_a=1)[1]:
            factor[:] = np.nan
    return factors


def inverse_factors(factors: Array) -> Array:
    """L^-T for each lower triangle L."""
    return np.linalg.inv(np.tril(factors)).transpose(0, 2, 1)


def _solved(factors: Array, which: Array, right: Array) -> tuple[Array, Array]:
    """L^-T right[s] for the L that each sorted which[s] names, and each diagonal of (LL')^-1.

    The factors still have their border. Large inverses are used one at a time, while in cache.
    """
    if factors.shape[-1] < _LOOP_FROM:
        inverse = inverse_factors(factors[:, :-1, :-1])
        solutions = (inverse[which] @ right[:, :, None])[..., 0]
        return solutions, np.einsum("kij,kij->ki", inverse, inverse)
    identity, edges = np.eye(factors.shape[-1], order="F"), np.flatnonzero(np.diff(which)) + 1
    solutions, diagonals = np.empty(right.shape), np.empty((len(factors), right.shape[1]))
    for k, (start, stop) in enumerate(zip([0, *edges], [*edges, len(which)])):
        inverse = dtrsm(1.0, factors[k].T, identity, side=1, lower=0)[:-1, :-1]
        solutions[start:stop] = right[start:stop] @ inverse.T
        diagonals[k] = np.einsum("ij,ij->i", inverse, inverse)
    return solutions, diagonals


def _add_to_diagonal(stack: Array, values: Array) -> None:
    np.einsum("kii->ki", stack)[:, : values.shape[1]] += values


class Collapsed(Likelihood):
    """log p(y | hyperparameters) for normal noise, and exact draws of the coefficients."""

    def __init__(self, spec: Spec, stack: Stack, lag: Dependence | Emulator | None) -> None:
        self.spec, self.stack, self._lag = spec, stack, lag
        self.parameters = list(spec.parameters)
        self.layout = Layout(self.parameters)
        self.size = len(stack.order)
        self._mean = np.concatenate([r.prior_mean for r in spec.regressions])[stack.order]
        self._whole = None if spec.noise.is_plain else stack.whole()
        self._sd_columns = spec.noise.columns() if spec.noise.design else None

    def completed(self, values: Values) -> Values:
        """The values with the lag's direction and the log-determinants beside them."""
        spec, out = self.spec, dict(values)
        out["jacobian"] = np.zeros(n_draws(values))
        if self._lag and "direction" not in values:
            out["direction"], out["jacobian"] = self._lag.evaluate(values, values["rho"])
        if spec.error:
            out["jacobian"] = out["jacobian"] + spec.error.weights.logdet(values["lambda"])
        return out

    def _chunks(self, values: Values) -> Iterator[Values]:
        stack = self.stack
        width = stack.width * (self.size + 1 if self._whole is None else stack.width)
        width += 0 if self._whole is None else self.spec.n
        for draws in blocks(n_draws(values), width, 2**19):
            yield take(values, draws)

    def _gram(self, values: Values) -> Array:
        """Z' diag(sigma^2 / variance) Z, once for all draws or for each."""
        if self._whole is None:
            return polynomial(self.stack.gram, values)
        sd = self.spec.noise.sd(values, self._sd_columns) / values["sigma"][:, None]
        width, z = self.stack.width, self._whole[0]
        if not self.spec.error and width <= 16 and len(sd) > width and z.size * width < 2**21:
            products = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
            return (1 / (sd * sd) @ products).reshape(-1, width, width)
        out = np.empty((len(sd), width, width))
        for k, own in enumerate(sd):
            filtered = self._whole[0]
            if self.spec.error:
                filtered = filtered - values["lambda"][k] * self._whole[1]
            filtered = filtered / own[:, None]
            np.matmul(filtered.T, filtered, out=out[k])
        return out

    def _maps(self, values: Values) -> list[Array]:
        return self.stack.maps(values)

    def _factor(self, values: Values) -> tuple[Array, Array, Array]:
        """The bordered factor of sigma^2 Q, sigma^2 P, and the outcome equation's map."""
        spec, plain = self.spec, self.stack.n_plain
        variance, gram = values["sigma"] ** 2, self._gram(values)
        mapping, *first_maps = self._maps(values)
        bordered = np.empty((len(variance), self.size + 1, self.size + 1))
        bordered[:, :plain, :plain] = gram[:, :plain, :plain]
        edge = mapping.transpose(0, 2, 1) @ gram[:, plain:]
        bordered[:, plain:, :plain] = edge[:, :, :plain]
        bordered[:, :plain, plain:] = edge[:, :, :plain].transpose(0, 2, 1)
        bordered[:, plain:, plain:] = edge[:, :, plain:] @ mapping
        for stage, first in zip(spec.stages, first_maps):
            products = first.transpose(0, 2, 1) @ self.stack.gram[0, plain:, plain:] @ first
            ratio = variance / values[stage.sigma.name] ** 2
            bordered[:, plain:, plain:] += ratio[:, None, None] * products
        precisions = [r.precision(values) * variance[:, None] for r in spec.regressions]
        precision = np.hstack(precisions)[:, self.stack.order]
        _add_to_diagonal(bordered, precision)
        if self._mean.any():
            bordered[:, -1, :-1] += precision * self._mean
            bordered[:, :-1, -1] += precision * self._mean
            bordered[:, -1, -1] += precision @ self._mean**2
        return cholesky(bordered), precision, mapping

    def _normal_density(self, values: Values, factors: Array, precision: Array) -> Array:
        spec, diagonal = self.spec, np.einsum("kii->ki", factors)
        sds = [values["sigma"], *(values[stage.sigma.name] for stage in spec.stages)]
        return (
            values["jacobian"]
            - spec.n * (np.log(sds) + _LOG_TWO_PI / 2).sum(axis=0)
            + np.log(precision).sum(axis=1) / 2
            - np.log(diagonal[:, :-1]).sum(axis=1)
            - (diagonal[:, -1] / values["sigma"]) ** 2 / 2
        )

    def _log_density(self, values: Values) -> Array:
        # The log sds are centred, so a variance formula adds nothing to their sum.
        factors, precision, _ = self._factor(values)
        return self._normal_density(values, factors, precision)

    def log_density(self, points: Array) -> Array:
        values = self.completed(self.layout.split(points))
        out = np.concatenate([self._log_density(chunk) for chunk in self._chunks(values)])
        return np.where(np.isfinite(out), out, -np.inf)[:, None]

    def _standard_draws(self, values: Values, which: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal((len(which), self.size))

    def recover(self, values: Values, rng: np.random.Generator) -> Values:
        """The values with coefficients drawn given them, and each term's effective df."""
        points = self.layout.join(values)
        fresh = np.r_[True, (points[1:] != points[:-1]).any(axis=1)]  # chains repeat their state
        which = np.cumsum(fresh) - 1
        distinct = self.completed(take(values, fresh))
        standard = self._standard_draws(values, which, rng) * values["sigma"][:, None]
        integrated, edf = np.empty((2, len(which), self.size))
        done = 0
        for chunk in self._chunks(distinct):
            factors, precision, _ = self._factor(chunk)
            rows = slice(*np.searchsorted(which, [done, done + len(factors)]))
            local = which[rows] - done
            shocks = factors[local, -1, :-1] + standard[rows]
            integrated[rows], variances = _solved(factors, local, shocks)
            edf[rows] = (1 - precision * variances)[local]
            done += len(factors)
        out = take(distinct, which)
        for regression, own in zip(self.spec.regressions, self.stack.coefficients(integrated, out)):
            out |= regression.named(own)
            if regression.u:
                unit = own * np.sqrt(regression.precision(out))
                out[regression.prefix + "u_unit"] = unit[:, regression.u]
        counted = [part.coefficients for part in self.spec.main.parts if part.has_edf]
        if counted:
            order = self.stack.order
            members = np.array([(c.start <= order) & (order < c.stop) for c in counted])
            out["edf"] = edf @ members.T
        return out


def polynomial(gram: Array, values: Values) -> Array:
    """The cross-products at each draw's lambda."""
    if len(gram) == 1:
        return gram
    powers = np.vander(values["lambda"], 3, increasing=True)
    return (powers @ gram.reshape(3, -1)).reshape(-1, *gram.shape[1:])
