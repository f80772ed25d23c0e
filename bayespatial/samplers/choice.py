"""Which likelihood and which sampler a model gets."""

from bayespatial.base.errors import BayespatialError
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import Likelihood, Working
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.latent import GivenLatent
from bayespatial.gaussian.stack import Stack
from bayespatial.gaussian.whitened import Whitened
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.operators.dependence.learned import Learned
from bayespatial.samplers.learned import LearnedSampler
from bayespatial.samplers.sampler import Sampler


def likelihood_of(spec: Spec, stack: Stack, lag: Dependence | Emulator | None = None) -> Likelihood:
    """`lag` stands in for the model's own, where that is costly to evaluate."""
    return (Whitened if spec.noise.is_student else Collapsed)(spec, stack, lag or spec.lag_weights)


def sampler_of(spec: Spec, stack: Stack, seed: int | None) -> Sampler:
    emulator = (
        Emulator(spec.lag_weights)
        if isinstance(spec.lag_weights, Learned) and spec.lag_weights.is_costly
        else None
    )
    if spec.family.is_latent:
        from bayespatial.samplers.latent import LatentSampler  # it loads Numba

        return LatentSampler(
            emulator, spec, GivenLatent(spec, stack, emulator or spec.lag_weights), seed
        )
    if not isinstance(spec.lag_weights, Learned):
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
