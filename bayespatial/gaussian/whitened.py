"""The Student-t likelihood, with the coefficients in units of a normal approximation to them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrsv

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Matrix, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.base.notices import silenced
from bayespatial.base.parallel import threaded
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.approximate import Approximate
from bayespatial.gaussian.base import STANDARD, Working
from bayespatial.gaussian.collapsed import MIXING, Collapsed
from bayespatial.gaussian.stack import Stack
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.priors.parameter import Layout, Parameter
from bayespatial.priors.prior import Prior


class Whitened(Approximate):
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
            return pull @ pair[0] - (
                values["lambda"] * (pull @ pair[1]) if self.spec.error_weights else 0
            )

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
        chunks = self._chunks(self.completed(values))
        parts = [self._standard(c, self._factor(c), self.stack.integrated(c)) for c in chunks]
        return {STANDARD: np.vstack(parts)} if self.size else {}

    @cached_property
    def _given_mixing(self) -> Collapsed:
        with silenced():
            return Collapsed(self.spec, self.stack, self._lag)

    def redrawn(self, values: Values, rng: np.random.Generator) -> Array:
        """A t is a normal with a gamma precision, given which the coefficients are normal."""
        values, normal = self.completed(values), self._given_mixing
        values["gamma"] = rng.standard_gamma(
            (values["nu"][:, None] + 1) / 2, (n_draws(values), self.spec.n)
        )
        values["shocks"] = values["sigma"][:, None] * rng.standard_normal(values[STANDARD].shape)

        def of_some(some: Values) -> Array:
            factored = self._factor(some)
            e = self._innovations(some, factored) / self.spec.noise.sd(some, self._sd_columns)
            mixing = 2 * some["gamma"] / (some["nu"][:, None] + e * e)
            b, effects, _ = normal._located(normal._factor(some | {MIXING: mixing}), some["shocks"])
            return self._standard(some, factored, np.c_[b, effects])

        return np.vstack(list(threaded(of_some, self._chunks(values))))

    def _standard_draws(self, values: Values, size: int, rng: np.random.Generator) -> Array:
        return values.get(STANDARD, np.zeros((n_draws(values), 0)))
