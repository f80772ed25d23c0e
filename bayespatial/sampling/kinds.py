"""Which likelihood and which sampler a model gets."""

from bayespatial.base.errors import BayespatialError
from bayespatial.dependence.base import Dependence
from bayespatial.dependence.emulator import Emulator
from bayespatial.dependence.learned import Learned
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.base import Likelihood, Working
from bayespatial.likelihood.collapsed import Collapsed
from bayespatial.likelihood.latent import GivenLatent
from bayespatial.likelihood.stack import Stack
from bayespatial.likelihood.whitened import Whitened
from bayespatial.sampling.learned import LearnedSampler
from bayespatial.sampling.sampler import Sampler


def likelihood_of(spec: Spec, stack: Stack, lag: Dependence | Emulator | None = None) -> Likelihood:
    """`lag` stands in for the model's own, where that is costly to evaluate."""
    return (Whitened if spec.noise.is_student else Collapsed)(spec, stack, lag or spec.lag)


def sampler_of(spec: Spec, stack: Stack, seed: int | None) -> Sampler:
    emulator = Emulator(spec.lag) if isinstance(spec.lag, Learned) and spec.lag.is_costly else None
    if spec.outcome.is_latent:
        from bayespatial.sampling.latent import LatentSampler  # it loads Numba

        return LatentSampler(emulator, spec, GivenLatent(spec, stack, emulator or spec.lag), seed)
    if not isinstance(spec.lag, Learned):
        return Sampler(spec, likelihood_of(spec, stack), seed)
    return LearnedSampler(emulator, spec, likelihood_of(spec, stack, emulator), seed)


def working_model(spec: Spec, stack: Stack) -> Working | None:
    """At the mode, for noise that is not plain."""
    if spec.noise.is_plain:
        return None
    try:
        sampler = sampler_of(spec, stack, 0)
        with sampler.progress:
            return sampler.working(sampler.find_modes()[0])
    except BayespatialError:  # the graph is the same model without it
        return None
