"""The Student-t likelihood, with the coefficients in units of a normal approximation to them."""

import numpy as np
from scipy.linalg.blas import dtrsv

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import threaded
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.approximate import Approximation
from bayespatial.gaussian.base import STANDARD, Working
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.stack import Stack
from bayespatial.noise.base import MIXING
from bayespatial.operators.dependence.base import Evaluates
from bayespatial.priors.parameter import Layout, Parameter
from bayespatial.priors.prior import Prior


class Whitened(Collapsed):
    def __init__(self, spec: Spec, stack: Stack, lag: Evaluates | None = None) -> None:
        super().__init__(spec, stack, lag)
        self._given_mixing, self._whole = self.core, stack.whole()
        size = self._n_standard = self.core.size + spec.effects.size
        if spec.effects.size and size > limits.COEFFICIENTS:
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
        self._normal = Approximation(self.core, self._whole, weight, offset)
        self.core = self._normal.core

    def retune(self, values: Values) -> bool:
        values = self.completed(values)
        values[STANDARD] = np.zeros((1, self._n_standard))
        nu, sigma = values["nu"][0], values["sigma"][0]
        relative = (self.spec.noise.sd(values)[0] / sigma) ** -2
        for step in range(9):
            e = self._normal.innovations(values, self.core.factor(values))[0]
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
        return self._normal.weight, self._normal.offset

    def _log_density(self, values: Values) -> Array:
        """The normal model's density, with its likelihood exchanged for the Student-t one."""
        noise, factored = self.spec.noise, self.core.factor(values)
        e = self._normal.innovations(values, factored)
        student = noise.tails.log_density(e / noise.sd(values), values).sum(axis=1)
        squares = (e + self._normal.offset) ** 2 @ self._normal.weight / values["sigma"] ** 2
        normal = -(squares + self.spec.n * np.log(2 * np.pi)) / 2
        return self.core.log_density(values, factored) + student - normal

    def exact_slopes(self, point: Array) -> Array:
        if not self._n_standard:
            return np.zeros(0)
        values = self.completed(self.layout.split(point[None]))
        factors, _, mapping, eliminated = factored = self.core.factor(values)
        e, nu, sigma = self._normal.innovations(values, factored)[0], values["nu"], values["sigma"]
        variance = self.spec.noise.sd(values)[0] ** 2
        unfiltered = (nu + 1) * e / (nu * variance + e**2) - self._normal.weight * (
            e + self._normal.offset
        ) / sigma**2

        pull = self.spec.filter.transposed_times(values, unfiltered[None])[0]
        on_columns = pull @ self._whole[0]
        on_columns[self.stack.n_filtered :] = (
            unfiltered @ self._whole[0][:, self.stack.n_filtered :]
        )
        on_effects, taken = eliminated.pulled(pull @ self.spec.effects.expanded[0])
        on_columns -= np.broadcast_to(taken, len(on_columns) + 1)[:-1]
        plain = self.stack.n_plain
        on_b = np.r_[on_columns[:plain], on_columns[plain:] @ mapping[0, :-1, :-1]]
        on_b = dtrsv(factors[0, :-1, :-1], on_b, lower=1) if self.core.size else on_b
        return sigma * np.r_[on_b, on_effects]

    def standardised(self, values: Values) -> Values:
        chunks = self.core.chunks(self.completed(values))
        parts = [
            self.core.standard(c, self.core.factor(c), self.stack.integrated(c)) for c in chunks
        ]
        return {STANDARD: np.vstack(parts)} if self.core.size else {}

    def redrawn(self, values: Values, rng: np.random.Generator) -> Array:
        """A t is a normal with a gamma precision, given which the coefficients are normal."""
        values, normal = self.completed(values), self._given_mixing
        values["gamma"] = rng.standard_gamma(
            (values["nu"][:, None] + 1) / 2, (n_draws(values), self.spec.n)
        )
        values["shocks"] = values["sigma"][:, None] * rng.standard_normal(values[STANDARD].shape)

        def of_some(some: Values) -> Array:
            factored = self.core.factor(some)
            e = self._normal.innovations(some, factored) / self.spec.noise.sd(some)
            mixing = 2 * some["gamma"] / (some["nu"][:, None] + e * e)
            b, effects, _ = normal.located(normal.factor(some | {MIXING: mixing}), some["shocks"])
            return self.core.standard(some, factored, np.c_[b, effects])

        return np.vstack(list(threaded(of_some, self._given_mixing.chunks(values))))

    def _standard_draws(self, values: Values, size: int, rng: np.random.Generator) -> Array:
        return values.get(STANDARD, np.zeros((n_draws(values), 0)))
