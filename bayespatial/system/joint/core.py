"""The cross-effects and the spatial lags, given a Gram matrix with all else integrated out."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.numerics.optimize import find_mode
from bayespatial.numerics.stacks import cholesky
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.samplers.proposal import Student
from bayespatial.system.joint.errors import normal_draw, picked
from bayespatial.system.joint.form import ReducedForm
from bayespatial.system.joint.space import REACH

_TRIES, _DF = 24, 3


def log_prior(prior: Prior, x: Array) -> Array:
    """Of a normal or a uniform one, less a constant."""
    if prior.family == "Normal":
        return -(((x - prior.parameters["mu"]) / prior.parameters["sigma"]) ** 2) / 2
    return np.where((prior._support[0] < x) & (x < prior._support[1]), 0.0, -np.inf)


class Core:
    """A point is the cross-effects in standard units, and then any diagonal of Psi.

    The last `width` of the `columns`, which are rows by responses by coefficients, are its own:
    those of the levels that anything else depends on, the instruments, the lags and the responses.
    `given` has the user's normal priors on exogenous coefficients, by response and design column.
    """

    def __init__(
        self,
        form: ReducedForm,
        link: Parameter,
        rhos: list[Prior],
        given: dict[tuple[int, int], Prior],
    ) -> None:
        self.form, self._link, self._rhos, self._given = form, link, rhos, given
        responses, levels, eye = form.responses, form.levels, np.eye(form.responses.size)
        self._is_own = levels.pulls | bool(given)
        self._own, self.n_links = np.flatnonzero(self._is_own), len(responses.links)
        self._ratios = form.standard_links({"link": np.ones((1, self.n_links)), "level": eye})[0]

        def of(directions: Array) -> Array:
            each = directions.reshape(responses.size, levels.width, directions.shape[1])
            return (levels.columns @ each).transpose(1, 0, 2)

        own = [of(levels.free[:, self._own]), of(levels.excluded * levels.pulls.any())]
        if form.space:
            own.append(
                np.einsum("jk,ie->ijke", eye, form.space.lags).reshape(*responses.y.shape, -1)
            )
        own.append(responses.y[..., None])
        self.width = sum(part.shape[2] for part in own)
        self.columns = np.concatenate(
            [form.columns, of(levels.free[:, ~self._is_own]), *own], axis=-1
        )
        links = np.array([form.guess[pair] for pair in responses.links])
        self.guess = np.r_[links, np.zeros(len(rhos))]

    def _maps(self, points: Array) -> tuple[Array, Array]:
        """From (its levels, 1) to the weights on its columns; and the points' log density apart."""
        form, (links, phi), k = self.form, np.hsplit(points, [self.n_links]), len(self._own)
        out, density = np.zeros((len(points), self.width, k + 1)), np.zeros(len(points))
        out[:, :k, :k], out[:, -1, -1] = np.eye(k), -1.0
        if self.n_links:
            implied = form.levels.implied(links, self._own)
            out[:, k : k + implied.shape[1], :k] = implied
            density += sum(map(log_prior, self._link.priors, (links / self._ratios).T))
        if space := form.space:
            psi, rho = space.spread(links, phi)
            out[:, -1 - psi[0].size : -1, -1] = psi.reshape(len(points), -1)
            density += space.logdet(psi) + sum(map(log_prior, self._rhos, rho.T))
            density[(np.abs(phi) * space.weights.scale >= REACH).any(axis=1)] = -np.inf
        return out, density

    def _prior_rows(self, points: Array, maps: Array) -> Array:
        """The user's priors, as the standardised gaps that (the levels, 1) give."""
        form, (links, phi), k = self.form, np.hsplit(points, [self.n_links]), len(self._own)
        responses, levels, shape = (
            form.responses,
            form.levels,
            (len(points), form.responses.size, -1),
        )
        flat = levels.free + levels.excluded @ maps[:, k : k + levels.excluded.shape[1], :k]
        means = form.whole_levels(
            links, np.zeros((len(points), responses.size, levels.width)), phi, np
        )
        pi = np.concatenate([flat, means.reshape(len(points), -1, 1)], axis=-1).reshape(*shape)
        kept, rows = np.eye(responses.size) - np.tensordot(links, responses.placing(), 1), []
        sides = (kept @ pi).reshape(len(points), responses.size, levels.width, k + 1)
        for (at, column), prior in self._given.items():
            row = responses.unit[at] * levels.own[at][column] @ sides[:, at]
            row[:, -1] -= prior.parameters["mu"]
            rows.append(row / prior.parameters["sigma"])
        return np.stack(rows, axis=1)

    def _bordered(self, corner: Array, points: Array) -> tuple[Array, Array, Array]:
        """The log density, the maps, and the bordered precision of the levels."""
        maps, density = self._maps(points)
        precision = np.diag(np.r_[self.form.levels.sds[self._own] ** -2.0, 0.0])
        bordered = maps.mT @ corner @ maps + precision
        if self._given:
            rows = self._prior_rows(points, maps)
            bordered += rows.mT @ rows
        pivots = np.einsum("kii->ki", cholesky(bordered))
        density -= np.log(pivots[:, :-1]).sum(axis=1) + pivots[:, -1] ** 2 / 2
        return np.where(np.isfinite(density), density, -np.inf), maps, bordered

    def first_proposal(self, corner: Array) -> Student | None:
        if not (size := len(self.guess)):
            return None
        start, scales = self.guess.copy(), np.full(size, 0.3)
        for j, prior in enumerate(self._rhos, self.n_links):
            start[j] = np.mean(prior._support) if prior.family == "Uniform" else 0.0
        mode = find_mode(lambda points: self._bordered(corner, points)[0], start, scales)
        centre, covariance = (mode.point, mode.covariance) if mode else (start, np.diag(scales**2))
        return Student(centre, 2 * covariance, _DF)

    def fitted_proposal(self, visited: Array, before: Student | None) -> Student | None:
        """A share of the last one's spread stays, in case the chain has hardly moved."""
        if before is None or len(visited) < 5:
            return before
        covariance = 1.4 * np.atleast_2d(np.cov(visited.T)) + before.covariance / 4
        return Student(visited.mean(axis=0), covariance, _DF)

    def draw(
        self, corner: Array, now: Array, proposal: Student | None, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """A point, by importance resampling beside the present one; its levels; and the weights."""
        points = np.vstack(
            [now, proposal.draw(_TRIES * (1 + len(now) // 4), rng)] if proposal else [now]
        )
        density, maps, bordered = self._bordered(corner, points)
        k = picked(density - proposal.log_density(points), rng) if proposal else 0
        levels = normal_draw(bordered[k, :-1, :-1], -bordered[k, :-1, -1], rng)
        return points[k], levels, maps[k] @ np.r_[levels, 1.0]

    def linearised(self, point: Array, levels: Array) -> tuple[Array, Array, Array]:
        """In link, phi and its own levels: the slopes of the weights, and the curvature of the log
        density apart from the errors'. Last, the places of link, phi and level among those, with
        the other levels just before them."""
        size, step = len(point), 1e-4
        steps = step * np.diag(np.r_[self._ratios, np.ones(size - self.n_links)])
        points = point + np.vstack([np.zeros(size), steps, -steps])
        (maps, density), ends = self._maps(points), np.r_[levels, 1.0]

        def slopes(each: Array) -> Array:
            return np.c_[((each[1 : 1 + size] - each[0]) @ ends).T / step, each[0, :, :-1]]

        bends = (2 * density[0] - density[1:].reshape(2, size).sum(axis=0)) / step**2
        bends = np.where(np.isfinite(bends), bends, 0.0).clip(1e-8)
        curvature = np.diag(np.r_[bends, self.form.levels.sds[self._own] ** -2.0])
        if self._given:
            rows = slopes(self._prior_rows(points, maps))
            curvature += rows.T @ rows
        others = np.cumsum(~self._is_own) - 1 - np.sum(~self._is_own)
        places = np.where(self._is_own, size + np.cumsum(self._is_own) - 1, others)
        return slopes(maps), curvature, np.r_[np.arange(size), places]

    def named(self, point: Array, own: Array, others: Array) -> Values:
        levels = np.empty(self._is_own.size)
        levels[self._is_own], levels[~self._is_own] = own, others
        links, phi = np.split(point, [self.n_links])
        return {"link": links / self._ratios, "phi": phi, "level": levels}
