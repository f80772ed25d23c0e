"""Made-up versions of a variable: as smooth in space and time, and unrelated to all else."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.optimize import nnls

from bayespatial.base.arrays import Array, Sparse

_PROBES, _MOST_STEPS, _ROUNDS = 32, 512, 6


class Fields:
    """Sums of white noises, each averaged over the links for 0, 1, 2, 4 or more steps.

    With one that is differenced instead, some such sum has the variance at each scale that a given
    map has. A unit without links takes the value of another.
    """

    def __init__(self, links: Sparse, rng: np.random.Generator) -> None:
        links = abs(links) + abs(links).T
        links = sp.csr_array(links - sp.diags_array(links.diagonal()))
        self.is_linked = links.sum(axis=1) > 0
        self.n, links = int(self.is_linked.sum()), links[self.is_linked][:, self.is_linked]
        if not self.n:
            return
        self._step = (sp.eye_array(self.n) + sp.diags_array(1 / links.sum(axis=1)) @ links) / 2
        self._steps = 2 ** np.arange(int(np.log2(np.clip(self.n / 4, 1, _MOST_STEPS))) + 1)
        white = rng.standard_normal((self.n, _PROBES))
        parts = [white - self._step @ white, white, *self._smoothed(white)]
        variances = [self._by_scale(part) for part in parts]
        self._expected = np.mean(variances, axis=2).T  # scales by parts
        self._noise = variances[1].std(axis=1) / (variances[1].mean(axis=1) + 1e-300) + 1e-3

    def _smoothed(self, values: Array) -> Iterator[Array]:
        for steps in np.diff(self._steps, prepend=0):
            for _ in range(steps):
                values = self._step @ values
            yield values

    def _by_scale(self, values: Array) -> Array:
        """The variance that each further round of averaging removes, and what is left."""
        levels = [values, *self._smoothed(values), 0 * values]
        return np.array([(a - b).var(axis=0) for a, b in zip(levels, levels[1:])])

    def _matching(self, variances: Array) -> Array:
        """The parts' sds. A variance errs in proportion to its size, so the weights follow."""
        floor = 1e-6 * variances.sum() + 1e-100
        fitted = self._expected[:, 1] * variances.sum()
        for _ in range(_ROUNDS):
            weights = 1 / (self._noise * (fitted + floor))
            shares = nnls(weights[:, None] * self._expected, weights * variances, maxiter=1000)[0]
            fitted = (fitted + self._expected @ shares) / 2
        return np.sqrt(shares) if shares.any() else np.eye(len(shares))[1]

    def like(self, maps: Array) -> Array:
        """The parts' sds for each column of units by maps."""
        if not self.n:
            return np.ones((1, maps.shape[1]))
        return np.transpose([self._matching(v) for v in self._by_scale(maps[self.is_linked]).T])

    def ranking_like(self, keys: Array, rng: np.random.Generator) -> Array:
        """The sds of a field whose order arranges the keys as smoothly as they lie.

        Ties, as between all the adopters of a policy, roughen a map. So the field is smoother.
        """
        if not self.n:
            return np.ones((1, 1))
        from scipy.stats import rankdata  # slow to import, and no fit needs it

        ranks = rankdata(keys[self.is_linked])
        wanted = aim = self._by_scale(ranks[:, None] / self.n)[:, 0]
        for _ in range(_ROUNDS // 2):
            sds = self._matching(aim)[:, None]
            fields = self._linked(np.repeat(sds, _PROBES, axis=1), rng)
            arranged = np.sort(ranks)[fields.argsort(axis=0).argsort(axis=0)] / self.n
            aim = aim * np.clip(wanted / (self._by_scale(arranged).mean(axis=1) + 1e-100), 0.5, 2)
        return self._matching(aim)[:, None]

    def _linked(self, sds: Array, rng: np.random.Generator) -> Array:
        def white(part: int) -> Array:
            return sds[part] * rng.standard_normal((self.n, sds.shape[1]))

        total = np.zeros((self.n, sds.shape[1]))
        for part, steps in reversed(list(enumerate(np.diff(self._steps, prepend=0), 2))):
            total = total + white(part)
            for _ in range(steps):
                total = self._step @ total
        rough = white(0)
        return _standard(total + white(1) + rough - self._step @ rough)

    def draw(self, sds: Array, rng: np.random.Generator) -> Array:
        """Units by maps, each of mean 0 and variance 1."""
        out = rng.standard_normal((len(self.is_linked), sds.shape[1]))
        if self.n:
            out[self.is_linked] = self._linked(sds, rng)
        return _standard(out)


def _standard(values: Array) -> Array:
    return (values - values.mean(axis=0)) / values.std(axis=0)


class Maker(Protocol):
    def draw(self, rng: np.random.Generator) -> Array:
        """Units by periods."""


class Shuffle:
    """The units swap their whole histories, which stay as clustered on the map as they were."""

    def __init__(self, wide: Array, keys: Array, fields: Fields, rng: np.random.Generator) -> None:
        self._wide, self._keys, self._fields = wide, keys, fields
        self._sds = fields.ranking_like(keys, rng)

    def draw(self, rng: np.random.Generator) -> Array:
        places = self._fields.draw(self._sds, rng)[:, 0].argsort().argsort()
        return self._wide[np.lexsort((rng.random(len(places)), self._keys))[places]]


class Noise:
    """A panel is its units' levels, its periods' levels, and some paths in time times maps.

    The first are shuffled, the second keep their spectrum, and each path gets a new map.
    """

    def __init__(self, wide: Array, fields: Fields, rng: np.random.Generator) -> None:
        by_period = np.zeros(wide.shape[1])
        for _ in range(50 if np.isnan(wide).any() else 1):
            by_unit = np.nanmean(wide - by_period, axis=1, keepdims=True)
            by_period = np.nanmean(wide - by_unit, axis=0)
        rest = pd.DataFrame(wide - by_unit - by_period).interpolate(axis=1, limit_direction="both")
        maps, sizes, paths = np.linalg.svd(rest.to_numpy(), full_matrices=False)
        kept = sizes > 1e-10 * np.nanmax(np.abs(wide))
        self._levels = Shuffle(by_unit + by_period.mean(), by_unit[:, 0], fields, rng)
        self._waves = dct(by_period - by_period.mean(), norm="ortho")
        self._paths = sizes[kept, None] * paths[kept] / np.sqrt(len(wide))
        self._fields, self._sds = fields, fields.like(maps[:, kept]) if kept.any() else None

    def draw(self, rng: np.random.Generator) -> Array:
        signs = rng.choice([-1, 1], len(self._waves))
        out = self._levels.draw(rng) + idct(signs * self._waves, norm="ortho")
        return out if self._sds is None else out + self._fields.draw(self._sds, rng) @ self._paths


@dataclass(frozen=True)
class Bounded:
    """For a variable under a function, such as log, which may exist only over its range."""

    maker: Maker
    low: float
    high: float
    is_logged: bool

    def draw(self, rng: np.random.Generator) -> Array:
        values = self.maker.draw(rng)
        return np.clip(np.exp(values) if self.is_logged else values, self.low, self.high)
