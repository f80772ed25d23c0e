"""The priors' log density on a matrix of unconstrained points, in the coordinates of PyMC."""

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np
from scipy.special import expit, gammaln, log_softmax

from bayespatial.base.arrays import Array, Values, spans
from bayespatial.priors.densities import log_density
from bayespatial.priors.parameter import Parameter, interval
from bayespatial.priors.prior import Prior


class _Scalars:
    """Coordinates whose priors are of one family, and whose intervals have the same ends finite."""

    def __init__(self, members: list[tuple[int, Prior, tuple[float, float]]]) -> None:
        columns, priors, ends = zip(*members)
        self.columns, (self._low, self._high) = np.array(columns), np.transpose(ends)
        self._has_low, self._has_high = np.isfinite(ends[0])
        self._log_density: Callable[[Array], Array]
        if priors[0].parameters or priors[0]._is_flat:
            self._log_density = log_density(list(priors), self._low, self._high)
        else:
            from bayespatial.graph.user_priors import compiled_density

            self._log_density = compiled_density(priors[0], ends[0])

    def constrain(self, y: Array) -> Array:
        if self._has_low and self._has_high:
            return expit(y) * self._high + expit(-y) * self._low
        if self._has_low or self._has_high:
            return self._low + np.exp(y) if self._has_low else self._high - np.exp(y)
        return y

    def unconstrain(self, x: Array) -> Array:
        if self._has_low and self._has_high:
            return np.log(x - self._low) - np.log(self._high - x)
        if self._has_low or self._has_high:
            return np.log(x - self._low if self._has_low else self._high - x)
        return x

    def log_density(self, x: Array, y: Array) -> Array:
        """With the Jacobian."""
        out = self._log_density(x)
        if self._has_low and self._has_high:
            out = out + np.log(self._high - self._low) + y - 2 * np.logaddexp(0, y)
        elif self._has_low or self._has_high:
            out = out + y
        return out.sum(axis=1)


def _log_shares(y: Array) -> Array:
    """A simplex's coordinates are its centred logarithms, less the last."""
    return log_softmax(np.column_stack([y, -y.sum(axis=1)]), axis=1)


class Density:
    """Values go by the names of `free_values`, and `slices` has the coordinates of each."""

    def __init__(self, parameters: list[Parameter]) -> None:
        sizes: dict[str, int] = {}
        members: dict[Hashable, list[tuple[int, Prior, tuple[float, float]]]] = defaultdict(list)
        self._simplexes: dict[str, Array] = {}
        self._vectors = {p.name for p in parameters if p.dim and p.is_one_variable}
        self.size, transformed = 0, set()
        for p in parameters:
            if p.priors[0].family == "Dirichlet":
                self._simplexes[p.name] = np.array(p.priors[0].parameters["a"])
                sizes[p.name] = p.size - 1
                self.size += p.size - 1
                continue
            for j, prior in enumerate(p.priors):
                name = p.name if p.dim is None or p.name in self._vectors else f"{p.name}_{j}"
                ends = interval(prior, p)
                finite = ends[0] > -np.inf, ends[1] < np.inf
                kind = (prior.family, finite) if prior.parameters else (id(prior._variable), ends)
                members[kind].append((self.size, prior, ends))
                sizes[name] = sizes.get(name, 0) + 1
                self.size += 1
                if any(finite):
                    transformed.add(name)
        self.slices = dict(zip(sizes, spans(sizes.values())))
        self.untransformed = sizes.keys() - transformed - self._simplexes.keys()
        self._groups = [_Scalars(group) for group in members.values()]

    def retune(self, mode: Values) -> bool:
        """Whether it has moved its coordinates to suit the posterior's mode."""
        return False

    def _named(self, natural: Array, points: Array) -> Values:
        values = {}
        for name, where in self.slices.items():
            if name in self._simplexes:
                values[name] = np.exp(_log_shares(points[:, where]))
            else:
                values[name] = natural[:, where if name in self._vectors else where.start].copy()
        return values

    @np.errstate(all="ignore")
    def at(self, points: Array) -> tuple[Values, Array]:
        """`constrain`, and the log density, in one pass."""
        natural, total = np.empty(points.shape), np.zeros(len(points))
        for group in self._groups:
            y = points[:, group.columns]
            natural[:, group.columns] = x = group.constrain(y)
            total += group.log_density(x, y)
        for name, a in self._simplexes.items():  # the Jacobian is len(a) times the shares' product
            total += _log_shares(points[:, self.slices[name]]) @ a
            total += np.log(len(a)) + gammaln(a.sum()) - gammaln(a).sum()
        return self._named(natural, points), total

    @np.errstate(all="ignore")
    def constrain(self, points: Array) -> Values:
        natural = np.empty(points.shape)
        for group in self._groups:
            natural[:, group.columns] = group.constrain(points[:, group.columns])
        return self._named(natural, points)

    @np.errstate(all="ignore")
    def unconstrain(self, values: Values) -> Array:
        logs = {name: np.log(values[name]) for name in self._simplexes}
        values = values | {name: (x - x.mean(axis=1)[:, None])[:, :-1] for name, x in logs.items()}
        points = np.column_stack([values[name] for name in self.slices]).astype(float, copy=False)
        for group in self._groups:
            points[:, group.columns] = group.unconstrain(points[:, group.columns])
        return points
