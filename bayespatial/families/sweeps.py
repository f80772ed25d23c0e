"""The compiled loops that draw each z_i in turn, given y and the rest."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.families.base import Field


def on_lattices(
    logs: Array, present: Array, spacing: Array, field: Field, rng: np.random.Generator
) -> None:
    """Each z_i moves among evenly spaced points, of which it is the `present` one.

    `logs` is log p(y_i | z_i), as points by chains by units. With `present` drawn uniformly, each
    point would have led to the same lattice, so that the target's own weights choose among them.
    """
    starts, rows, entries, sigma, z, innovations = field
    moves, weights = np.empty(len(sigma)), np.empty(len(logs))
    for i in range(len(z)):
        links = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for c in range(np.uint64(len(sigma))):
            norm = pull = total = 0.0
            for link in links:
                norm += entries[c, link] * entries[c, link]
                pull += entries[c, link] * innovations[np.uint64(rows[link]), c]
            now, top, precision = present[c, i], -np.inf, 1 / (sigma[c] * sigma[c])
            for k in range(len(logs)):
                move = (k - now) * spacing[c, i]
                weights[k] = logs[k, c, i] - move * (pull + norm * move / 2) * precision
                top = weights[k] if weights[k] > top else top
            for k in range(len(logs)):
                total += np.exp(weights[k] - top) if weights[k] > top - 40 else 0.0
                weights[k] = total
            chosen, level = 0, total * rng.random()
            for k in range(len(logs) - 1):
                chosen += weights[k] <= level
            moves[c] = (chosen - now) * spacing[c, i] if total > 0 else 0.0
            z[i, c] += moves[c]
        for c in range(np.uint64(len(sigma))):
            move = moves[c]
            for link in links:
                innovations[np.uint64(rows[link]), c] += entries[c, link] * move


def within_bounds(low: Array, high: Array, field: Field, rng: np.random.Generator) -> None:
    """The bounds are chains by units, or one row for all chains."""

    def between(first: float, last: float) -> float:
        """A standard normal draw, for first + last >= 0, by Robert's (1995) envelopes."""
        nearest = max(first, 0.0)
        if (last - first) * (1 + nearest) < 1.5:
            while True:
                x = first + (last - first) * rng.random()
                if not 2 * rng.standard_exponential() < (x - nearest) * (x + nearest):
                    return x
        if not first >= 0.3:
            while True:
                x = rng.standard_normal()
                x = abs(x) if first > 0 else x
                if not (x < first or x > last):
                    return x
        rate = (first + np.sqrt(first * first + 4)) / 2
        while True:
            x = first + rng.standard_exponential() / rate
            if not (x > last or 2 * rng.standard_exponential() < (x - rate) ** 2):
                return x

    starts, rows, entries, sigma, z, innovations = field
    moves = np.empty(len(sigma))
    for i in range(len(z)):
        if low[0, i] == high[0, i]:
            continue
        links = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for c in range(np.uint64(len(sigma))):
            norm = pull = 0.0
            for link in links:
                norm += entries[c, link] * entries[c, link]
                pull += entries[c, link] * innovations[np.uint64(rows[link]), c]
            mean, sd = z[i, c] - pull / norm, sigma[c] / np.sqrt(norm)
            row = c if len(low) > 1 else np.uint64(0)
            first, last = (low[row, i] - mean) / sd, (high[row, i] - mean) / sd
            if last < -first:
                first, last, sd = -last, -first, -sd
            new = mean + sd * between(first, last)
            moves[c], z[i, c] = new - z[i, c], new
        for c in range(np.uint64(len(sigma))):
            move = moves[c]
            for link in links:
                innovations[np.uint64(rows[link]), c] += entries[c, link] * move
