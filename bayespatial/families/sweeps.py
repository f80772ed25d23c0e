"""The compiled loops that draw each z_i in turn, given y and the rest."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.families.base import Field

_LOGISTIC_SCALE = 0.6  # of a proposal, in sds of the normal approximation


def of_counts(counts: Array, exposure: Array, field: Field, rng: np.random.Generator) -> None:
    def log_rate(now: float, y: float, mean: float, precision: float) -> float:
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
        new, gain = mode + scale * rng.logistic(), 0.0
        for sign, x in ((1.0, new), (-1.0, now)):
            far, target = abs(x - mode) / scale, y * x - np.exp(x) - precision * (x - mean) ** 2 / 2
            gain += sign * (target + far + 2 * np.log1p(np.exp(-far)))
        return new if rng.standard_exponential() > -gain else now

    starts, rows, entries, sigma, z, innovations = field
    moves = np.empty(len(sigma))
    for i in range(len(z)):
        links = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for c in range(np.uint64(len(sigma))):
            norm = pull = 0.0
            for link in links:
                norm += entries[c, link] * entries[c, link]
                pull += entries[c, link] * innovations[np.uint64(rows[link]), c]
            now = z[i, c] + exposure[i]
            new = log_rate(now, counts[i], now - pull / norm, norm / sigma[c] ** 2) - exposure[i]
            moves[c], z[i, c] = new - z[i, c], new
        for c in range(np.uint64(len(sigma))):
            move = moves[c]
            for link in links:
                innovations[np.uint64(rows[link]), c] += entries[c, link] * move


def beyond_edges(side: Array, edge: Array, field: Field, rng: np.random.Generator) -> None:
    def above(cut: float) -> float:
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

    starts, rows, entries, sigma, z, innovations = field
    moves = np.empty(len(sigma))
    for i in range(len(z)):
        if side[i] == 0:
            continue
        links = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for c in range(np.uint64(len(sigma))):
            norm = pull = 0.0
            for link in links:
                norm += entries[c, link] * entries[c, link]
                pull += entries[c, link] * innovations[np.uint64(rows[link]), c]
            mean, sd = z[i, c] - pull / norm, sigma[c] / np.sqrt(norm)
            new = mean + side[i] * sd * above(side[i] * (edge[i] - mean) / sd)
            moves[c], z[i, c] = new - z[i, c], new
        for c in range(np.uint64(len(sigma))):
            move = moves[c]
            for link in links:
                innovations[np.uint64(rows[link]), c] += entries[c, link] * move
