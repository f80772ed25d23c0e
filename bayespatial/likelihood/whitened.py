"""The Student-t likelihood, with the coefficients in units of a normal approximation to them.

A weighted normal model that matches the Student-t one near its mode gives b = mean(h) + root(h) z.
That is an exact change of variables. In it the posterior of z is close to N(0, I) whatever h is,
so neither sampler meets the funnel between a smooth's coefficients and its tau.
"""

import numpy as np
from scipy.linalg.blas import dtrsv

from bayespatial.base.arrays import Array, Values
from bayespatial.dependence.base import Dependence
from bayespatial.dependence.emulator import Emulator
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.base import STANDARD
from bayespatial.likelihood.collapsed import Collapsed, polynomial
from bayespatial.likelihood.stack import Stack, cross_products
from bayespatial.priors import Layout, Parameter, Prior


class Whitened(Collapsed):
    """The normal model has innovations + offset ~ N(0, sigma^2 / weight), unit by unit."""

    _whole: Array

    def __init__(self, spec: Spec, stack: Stack, lag: Dependence | Emulator | None) -> None:
        super().__init__(spec, stack, lag)
        if self.size:
            labels, priors = list(map(str, range(self.size))), [Prior("Normal", 0, 1)] * self.size
            start = np.zeros(self.size)
            standard = Parameter(STANDARD, priors, start, "axis", labels, unit=1.0, reported=False)
            self.parameters.append(standard)
            self.layout = Layout(self.parameters)
        self._approximate(np.ones(spec.n), np.zeros(spec.n))

    def _approximate(self, weight: Array, offset: Array) -> None:
        self._weight, self._offset = weight, offset
        extra = [offset, 0 * offset]
        root = np.sqrt(weight)[:, None]
        self._products = cross_products([np.c_[z, o] * root for z, o in zip(self._whole, extra)])

    def retune(self, values: Values) -> bool:
        values = self.completed(values)
        values[STANDARD] = np.zeros((1, self.size))
        nu, sigma = values["nu"][0], values["sigma"][0]
        relative = (self.spec.noise.sd(values, self._sd_columns)[0] / sigma) ** -2
        for step in range(9):
            factors, _, mapping = self._factor(values)
            e = self._innovations(values, factors, mapping)[0]
            square = relative * (e / sigma) ** 2
            secant = relative * (nu + 1) / (nu + square)
            weight = secant  # reweighted least squares climbs to the mode
            if step == 8:
                # An outlier's curvature is negative: it is given a little, and the rest give way.
                curvature = (nu + 1) * (nu - square) / (nu + square) ** 2
                floor = np.maximum(curvature, 0.02 * secant / relative)
                total = max(curvature.sum(), 0.5 * len(e) * (nu + 1) / (nu + 3))
                weight = relative * floor * min(total / floor.sum(), 1.0)
            self._approximate(weight, e * (secant / weight - 1))
        return True

    def _gram(self, values: Values) -> Array:
        return polynomial(self._products, values)

    def _maps(self, values: Values) -> list[Array]:
        mapping, *others = super()._maps(values)
        offset = np.zeros((len(mapping), 1, mapping.shape[2]))
        offset[..., -1] = 1.0
        return [np.concatenate([mapping, offset], axis=1), *others]

    def _innovations(self, values: Values, factors: Array, mapping: Array) -> Array:
        plain, draws = self.stack.n_plain, len(factors)
        b = factors[:, -1, :-1] + values["sigma"][:, None] * values.get(STANDARD, 0.0)
        if self.size > draws // 8:
            roots = factors[:, :-1, :-1]
            b = np.array([dtrsv(root, z, lower=1, trans=1) for root, z in zip(roots, b)])
        else:
            for j in reversed(range(self.size)):
                b[:, j] -= (factors[:, j + 1 : -1, j] * b[:, j + 1 :]).sum(axis=1)
                b[:, j] /= factors[:, j, j]
        other = (mapping[:, :-1] @ np.c_[-b[:, plain:], np.ones(draws)][:, :, None])[..., 0]
        combination = np.c_[-b[:, :plain], other]
        out = combination @ self._whole[0].T
        if self.spec.error:
            out -= values["lambda"][:, None] * (combination @ self._whole[1].T)
        return out

    def _log_density(self, values: Values) -> Array:
        """The normal model's density, with its likelihood exchanged for the Student-t one."""
        noise = self.spec.noise
        factors, precision, mapping = self._factor(values)
        e = self._innovations(values, factors, mapping)
        student = noise.log_density(e / noise.sd(values, self._sd_columns), values).sum(axis=1)
        squares = (e + self._offset) ** 2 @ self._weight / values["sigma"] ** 2
        normal = -(squares + self.spec.n * np.log(2 * np.pi)) / 2
        return self._normal_density(values, factors, precision) + student - normal

    def exact_slopes(self, point: Array) -> Array:
        if not self.size:
            return np.zeros(0)
        values = self.completed(self.layout.split(point[None]))
        factors, _, mapping = self._factor(values)
        e, nu, sigma = self._innovations(values, factors, mapping)[0], values["nu"], values["sigma"]
        variance = self.spec.noise.sd(values, self._sd_columns)[0] ** 2
        pull = (nu + 1) * e / (nu * variance + e**2) - self._weight * (e + self._offset) / sigma**2
        on_columns = pull @ self._whole[0]
        if self.spec.error:
            on_columns -= values["lambda"] * (pull @ self._whole[1])
        plain = self.stack.n_plain
        on_b = np.r_[on_columns[:plain], on_columns[plain:] @ mapping[0, :-1, :-1]]
        return sigma * dtrsv(factors[0, :-1, :-1], on_b, lower=1)

    def _standard_draws(self, values: Values, which: Array, rng: np.random.Generator) -> Array:
        return values.get(STANDARD, np.zeros((len(which), 0)))
