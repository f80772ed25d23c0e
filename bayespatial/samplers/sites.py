"""A Gibbs sweep over a latent z, unit by unit and for all the chains together.

Given the others, z_i is normal with the mean and the precision of leave-one-out. Its own outcome
then truncates that, or tilts it.
"""

import numpy as np
from numpy.random import Generator

from bayespatial.base.arrays import Array
from bayespatial.base.jit import compiled

_LOGISTIC_SCALE = 0.6  # of a proposal, in sds of the normal approximation


@compiled
def above(cut: float, rng: Generator) -> float:
    """A standard normal draw above a cut; far out by Robert's (1995) exponential envelope."""
    if not cut >= 0.3:
        while True:
            x = rng.standard_normal()
            x = abs(x) if cut > 0 else x
            if not x < cut:
                return x
    rate = (cut + np.sqrt(cut * cut + 4)) / 2
    while True:
        x = cut + rng.standard_exponential() / rate
        if not 2 * rng.standard_exponential() < (x - rate) ** 2:
            return x


@compiled
def _log_ratio(
    x: float, y: float, mean: float, precision: float, mode: float, scale: float
) -> float:
    """Of the density of a log rate to that of its logistic proposal."""
    far = abs(x - mode) / scale
    return y * x - np.exp(x) - precision * (x - mean) ** 2 / 2 + far + 2 * np.log1p(np.exp(-far))


@compiled
def log_rate(now: float, y: float, mean: float, precision: float, rng: Generator) -> float:
    """A Metropolis step from a proposal with heavier tails than the target, and at its mode."""
    mode = (precision * mean + (y + 0.5) * np.log(y + 0.5)) / (precision + y + 0.5)
    curvature = precision
    for _ in range(100):
        rate = np.exp(min(mode, 300.0))
        curvature = precision + rate
        step = min((y - rate - precision * (mode - mean)) / curvature, 1.0)
        mode += step
        if step * step * curvature < 0.1 and abs(step) < 0.5:
            break
    scale = _LOGISTIC_SCALE / np.sqrt(curvature)
    new = mode + scale * rng.logistic()
    gain = _log_ratio(new, y, mean, precision, mode, scale)
    gain -= _log_ratio(now, y, mean, precision, mode, scale)
    return new if rng.standard_exponential() > -gain else now


@compiled
def sweep(
    starts: Array,
    rows: Array,
    entries: Array,
    sigma: Array,
    side: Array,
    edge: Array,
    exposure: Array,
    z: Array,
    innovations: Array,
    rng: Generator,
) -> None:
    """Update the last two arrays, which are units by chains.

    Column i of R has entries[chain, link] in rows[link], for the links from
    starts[i]. Counts come with an `exposure`, and are the edges.
    """
    moves, is_count = np.empty(len(sigma)), len(exposure) > 0
    for i in range(len(z)):
        if side[i] == 0 and not is_count:
            continue
        links = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for c in range(np.uint64(len(sigma))):
            norm = pull = 0.0
            for link in links:
                norm += entries[c, link] * entries[c, link]
                pull += entries[c, link] * innovations[np.uint64(rows[link]), c]
            mean, sd = z[i, c] - pull / norm, sigma[c] / np.sqrt(norm)
            if is_count:
                shift = exposure[i]
                new = log_rate(z[i, c] + shift, edge[i], mean + shift, 1 / (sd * sd), rng) - shift
            else:
                new = mean + side[i] * sd * above(side[i] * (edge[i] - mean) / sd, rng)
            moves[c], z[i, c] = new - z[i, c], new
        for c in range(np.uint64(len(sigma))):
            move = moves[c]
            for link in links:
                innovations[np.uint64(rows[link]), c] += entries[c, link] * move
