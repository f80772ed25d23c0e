"""The Student-t likelihood, with the coefficients in units of a normal approximation to them.

A weighted normal model that matches the Student-t one near its mode gives b = mean(h) + root(h) z.
That is an exact change of variables. In it the posterior of z is close to N(0, I) whatever h is,
so neither sampler meets the funnel between a smooth's coefficients and its tau.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrsv

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Matrix, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.dependence.base import Dependence
from bayespatial.dependence.emulator import Emulator
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.algebra import polynomial
from bayespatial.likelihood.base import STANDARD, Working
from bayespatial.likelihood.collapsed import Collapsed, Factored
from bayespatial.likelihood.groups import Groups, Moments
from bayespatial.likelihood.stack import Stack, cross_products
from bayespatial.priors import Layout, Parameter, Prior
from bayespatial.terms.block import ALL


class Whitened(Collapsed):
    """The normal model has innovations + offset ~ N(0, sigma^2 / weight), unit by unit."""

    _whole: Array

    def __init__(self, spec: Spec, stack: Stack, lag: Dependence | Emulator | None) -> None:
        super().__init__(spec, stack, lag)
        size = self._n_standard = self.size + (self._groups.size if self._groups else 0)
        if self._groups and size > limits.COEFFICIENTS:
            raise BayespatialError(
                f"Student-t noise has the effect of each group sampled, which makes {size:,} "
                f"coefficients, and the limit is {limits.COEFFICIENTS:,}. Use normal noise, which "
                "takes any number of groups, with or without a formula for its variance."
            )
        if size:
            labels, priors = list(map(str, range(size))), [Prior("Normal", 0, 1)] * size
            start = np.zeros(size)
            standard = Parameter(STANDARD, priors, start, "axis", labels, unit=1.0, reported=False)
            self.parameters.append(standard)
            self.layout = Layout(self.parameters)
        self._approximate(np.ones(spec.n), np.zeros(spec.n))

    def _approximate(self, weight: Array, offset: Array) -> None:
        self._weight, self._offset = weight, offset
        extra = [offset, 0 * offset]
        root = np.sqrt(weight)[:, None]
        pair = [np.c_[z, o] for z, o in zip(self._whole, extra)]
        self._products = cross_products([z * root for z in pair])
        if groups := self._groups:
            self._weighted = Moments(
                groups.cross(pair, ALL, weight[None]), groups.entries(weight[None])
            )

    def retune(self, values: Values) -> bool:
        values = self.completed(values)
        values[STANDARD] = np.zeros((1, self._n_standard))
        nu, sigma = values["nu"][0], values["sigma"][0]
        relative = (self.spec.noise.sd(values, self._sd_columns)[0] / sigma) ** -2
        for step in range(9):
            e = self._innovations(values, self._factor(values))[0]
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

    def working(self, values: Values) -> Working:
        return self._weight, self._offset

    def _gram(self, values: Values) -> Array:
        return polynomial(self._products, values)

    def _moments(self, groups: Groups, values: Values) -> Moments:
        return self._weighted

    def _maps(self, values: Values) -> list[Array]:
        mapping, *others = super()._maps(values)
        offset = np.zeros((len(mapping), 1, mapping.shape[2]))
        offset[..., -1] = 1.0
        return [np.concatenate([mapping, offset], axis=1), *others]

    def _innovations(self, values: Values, factored: Factored) -> Array:
        factors = factored.factors
        shocks = values["sigma"][:, None] * values.get(STANDARD, np.zeros((1, 0)))
        b = factors[:, -1, :-1] + shocks[:, : self.size]
        if self.size > len(factors) // 8:
            roots = factors[:, :-1, :-1]
            b = np.array([dtrsv(root, z, lower=1, trans=1) for root, z in zip(roots, b)])
        else:
            for j in reversed(range(self.size)):
                b[:, j] -= (factors[:, j + 1 : -1, j] * b[:, j + 1 :]).sum(axis=1)
                b[:, j] /= factors[:, j, j]
        combination = self._combination(b, factored.mapping)
        pair = [combination[:, :-1] @ z.T for z in self._whole]
        if self._groups and factored.groups:
            effects = factored.groups.effects(combination[..., None], shocks[:, self.size :, None])
            pair = [own - effects[..., 0] @ d.T for own, d in zip(pair, self._groups.pair)]
        return pair[0] - values["lambda"][:, None] * pair[1] if self.spec.error else pair[0]

    def _log_density(self, values: Values) -> Array:
        """The normal model's density, with its likelihood exchanged for the Student-t one."""
        noise, factored = self.spec.noise, self._factor(values)
        e = self._innovations(values, factored)
        student = noise.log_density(e / noise.sd(values, self._sd_columns), values).sum(axis=1)
        squares = (e + self._offset) ** 2 @ self._weight / values["sigma"] ** 2
        normal = -(squares + self.spec.n * np.log(2 * np.pi)) / 2
        return self._normal_density(values, factored) + student - normal

    def exact_slopes(self, point: Array) -> Array:
        if not self._n_standard:
            return np.zeros(0)
        values = self.completed(self.layout.split(point[None]))
        factors, _, mapping, groups = factored = self._factor(values)
        e, nu, sigma = self._innovations(values, factored)[0], values["nu"], values["sigma"]
        variance = self.spec.noise.sd(values, self._sd_columns)[0] ** 2
        pull = (nu + 1) * e / (nu * variance + e**2) - self._weight * (e + self._offset) / sigma**2

        def on(pair: Sequence[Matrix] | Array) -> Array:
            return pull @ pair[0] - (values["lambda"] * (pull @ pair[1]) if self.spec.error else 0)

        on_columns, on_effects = on(self._whole), np.zeros(0)
        if self._groups and groups and groups.roots and groups.half is not None:
            on_effects = groups.roots.forward(on(self._groups.pair)[None, :, None])[0, :, 0]
            on_columns -= on_effects @ groups.half[0, :, :-1]
        plain = self.stack.n_plain
        on_b = np.r_[on_columns[:plain], on_columns[plain:] @ mapping[0, :-1, :-1]]
        on_b = dtrsv(factors[0, :-1, :-1], on_b, lower=1) if self.size else on_b
        return sigma * np.r_[on_b, on_effects]

    def standardised(self, values: Values) -> Values:
        assert not self._groups
        parts = []
        for chunk in self._chunks(self.completed(values)):
            factors, b = np.tril(self._factor(chunk).factors), self.stack.integrated(chunk)
            shocks = np.einsum("ki,kij->kj", b, factors[:, :-1, :-1]) - factors[:, -1, :-1]
            parts.append(shocks / chunk["sigma"][:, None])
        return {STANDARD: np.vstack(parts)} if self.size else {}

    def _standard_draws(self, values: Values, size: int, rng: np.random.Generator) -> Array:
        return values.get(STANDARD, np.zeros((n_draws(values), 0)))
