"""The posterior that is sampled, on unconstrained points, and the way back from them to a Run."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.encoding import State
from bayespatial.base.parallel import generator
from bayespatial.base.progress import Progress
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import STANDARD, Likelihood
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.operators.dependence.learned import Learned
from bayespatial.priors.parameter import Parameter, free_values, start, whole_values
from bayespatial.samplers.bridge import bridge_evidence
from bayespatial.samplers.centring import PartlyCentred
from bayespatial.samplers.density import Density
from bayespatial.samplers.loop import Chains
from bayespatial.samplers.run import Run, checked
from bayespatial.samplers.stable import StablePrior

USUAL_EVALUATIONS = 6000  # of the density, in a whole run


class Target:
    """`emulator` is the one that the likelihood evaluates the lag by, if it has one.

    Any coordinates after the `leading` ones are close to standard normal by design.
    """

    def __init__(
        self,
        spec: Spec,
        likelihood: Likelihood,
        seed: int | None,
        emulator: Emulator | None = None,
        stable: StablePrior | None = None,
    ) -> None:
        self.spec, self.rng, self.emulator, self.stable = spec, generator(seed), emulator, stable
        self.progress = Progress("Finding the mode", USUAL_EVALUATIONS)
        self.likelihood, self.parameters = likelihood, likelihood.parameters
        self.start = {p.name: np.array([start(p)]) for p in self.parameters}
        self.start = stable.start(self.start) if stable else self.start
        scores = spec.noise.scores
        self.prior = PartlyCentred(self.parameters, scores) if scores else Density(self.parameters)
        standard = self.prior.slices.get(STANDARD)
        self.leading = standard.start if standard else self.prior.size

    def log_likelihood(self, free: Values) -> Array:
        likelihood, values = self.likelihood, whole_values(self.parameters, free)
        return likelihood.log_density(likelihood.layout.join(values))[:, 0]

    def density(self, points: Array) -> Array:
        free, values = self.prior.at(points)
        with np.errstate(all="ignore"):
            values = values + self.log_likelihood(free)
        return np.where(np.isfinite(values), values, -np.inf)

    def unconstrain(self, values: Values) -> Array:
        return self.prior.unconstrain(free_values(self.parameters, values))

    def constrain(self, points: Array) -> Values:
        return whole_values(self.parameters, self.prior.constrain(points))

    def whole(self, leading: Array) -> Array:
        """Rows of all the coordinates, from one or more of the leading ones."""
        return np.pad(np.atleast_2d(leading), ((0, 0), (0, self.prior.size - self.leading)))

    def leading_density(self, leading: Array) -> Array:
        """For finding modes. A barrier keeps them off the edge of a dynamic model's region."""
        self.progress(len(leading))
        values = self.density(points := self.whole(leading))
        if self.stable:
            values += np.log(np.fmax(self.spec.lag.stability(self.constrain(points)), 1e-300))
        return values

    def retuned(self, mode: Array) -> Array | None:
        """Suit the likelihood and the coordinates to a mode. Where it is then, if either moved."""
        values = self.constrain(self.whole(mode))
        if self.prior.retune(free_values(self.parameters, values)):
            mode = self.unconstrain(values)[0, : self.leading]
            self.likelihood.retune(values)
            return mode
        return mode if self.likelihood.retune(values) else None

    def coordinates(self, parameter: Parameter) -> Array:
        return np.r_[tuple(self.prior.slices[n] for n in free_values([parameter], self.start))]

    def typical_moves(self) -> Array:
        out = np.ones(self.prior.size)
        for p in self.parameters:
            if self.prior.untransformed.issuperset(free_values([p], self.start)):
                out[self.coordinates(p)] = p.unit * 3
        return out

    def settled(self, points: Array) -> tuple[Values, State]:
        """The values of a run's draws, and the emulator's error on them, which it has not seen."""
        values = self.constrain(points)
        if self.emulator is None:
            return values, {}
        values[MEMBER_WEIGHTS], error = self.emulator.settled(values)
        return values, {"logdet_error": error}

    def member_weights(self, values: Values) -> Array:
        """Of a learned W, at other draws than a run's."""
        weights = self.spec.lag.weights
        assert isinstance(weights, Learned)
        if weights.known_radius:
            return weights.combination(values) / weights.known_radius
        if self.emulator:
            return self.emulator.settled(values)[0]
        return self.spec.lag.evaluate(values)[MEMBER_WEIGHTS]

    def finish(self, chains: Chains) -> Run:
        """With the coefficients, and with the evidence from a bridge if the chains bring none."""
        info = {"method": "collapsed", **chains.info}
        evidence, error = chains.evidence or bridge_evidence(self.density, chains.points, self.rng)
        if self.stable:
            evidence, error = evidence - self.stable.log_mass, np.hypot(error, self.stable.error)
        self.progress.close()
        values, facts = self.settled(np.concatenate(chains.points))
        info |= {"log_evidence": evidence, "log_evidence_se": error} | facts
        values = self.likelihood.recover(values, self.rng)
        return checked(self.spec, values, len(chains.points), chains.stats, info)
