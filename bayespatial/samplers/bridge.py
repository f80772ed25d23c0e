"""The evidence of a model from its posterior draws (Meng and Wong 1996)."""

import numpy as np
from scipy.special import expit, logsumexp

from bayespatial.base.arrays import Array
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.numerics.optimize import LogDensity
from bayespatial.samplers.proposal import Student, moments


def bridge_evidence(
    density: LogDensity, chains: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """The log evidence and its standard error, from chains by draws by unconstrained coordinates.

    The first half of each chain fits the proposal and the second half crosses the bridge, since
    draws that do both bias the result. The error is that of Fruhwirth-Schnatter (2004).
    """
    size, half = chains.shape[-1], chains.shape[1] // 2
    fitting, held = (part.reshape(-1, size) for part in np.split(chains, [half], axis=1))
    if len(fitting) < 2 * size + 10:
        return np.nan, np.nan
    mean, covariance = moments(fitting, np.ones(len(fitting)))
    shrink = size / (size + len(fitting) / 4)
    covariance = (1 - shrink) * covariance + shrink * np.diag(covariance.diagonal())
    proposal = Student(mean, covariance, 10.0 + 4 * size)
    fresh = proposal.draw(len(held), rng)
    at_posterior, at_proposal = (density(p) - proposal.log_density(p) for p in (held, fresh))
    estimate = float(np.median(at_posterior))
    for _ in range(500):
        above = logsumexp(at_proposal - np.logaddexp(at_proposal, estimate))
        change = above - logsumexp(estimate - np.logaddexp(at_posterior, estimate))
        estimate += float(change)
        if abs(change) < 1e-8:
            break
    first, second = expit(at_proposal - estimate), expit(estimate - at_posterior)
    ess = ess_and_rhat(second.reshape(len(chains), -1, 1))[0][0]
    variance = first.var() / first.mean() ** 2 / len(first)
    variance += second.var() / second.mean() ** 2 / ess
    return estimate, float(np.sqrt(variance))
