"""One Gibbs chain over a reduced form.

A sweep whitens the rows with the groups' effects integrated out, and forms one Gram matrix that the
cross-effects do not touch. Several draws of the coefficients come from that. Each draws the
cross-effects with every coefficient integrated out, then those, and then the taus, both centred and
not. A few taus and sds also move with their coefficients integrated out.
Last come the sds of the groups' effects, and the errors.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from bayespatial.base.arrays import Array, Values, spans
from bayespatial.gaussian.clustered import by_size
from bayespatial.numerics.stacks import cholesky
from bayespatial.samplers.proposal import Student
from bayespatial.system.joint.core import Core
from bayespatial.system.joint.errors import ErrorsChain, normal_draw, picked
from bayespatial.system.joint.form import ReducedForm
from bayespatial.system.joint.levels import LEVEL_SD
from bayespatial.terms.projection import indicators

DRAWS_A_SWEEP = 3
_INTEGRATED = 6  # how many taus a sweep moves without the coefficients
_COLLAPSED, _TRIES = 8, 12  # how many group slopes' sds a sweep moves without their effects


def _inverted(roots: Array) -> Array:
    """Lower triangles. NumPy would factor each again."""
    return np.array([dtrtri(root.T)[0].T for root in roots])


class Chain:
    """`size` may be negative here, where it acts as a coefficient. `sd` is that of its prior."""

    def __init__(self, form: ReducedForm, core: Core, rng: np.random.Generator) -> None:
        self.form, self.core, self.rng = form, core, rng
        self.errors = ErrorsChain(form.errors, form.responses.y - form.fitted)
        shares = np.where(form.is_free, 0.3 * rng.uniform(0.5, 1.5, len(form.scale)), 1.0)
        self.size, self.sd = shares * form.scale, form.scale.copy()
        self.cross, self.point = np.zeros(len(form.crosses[0])), core.guess
        self.proposal: Student | None = None
        self._visited: list[Array] = []
        self._static = core.columns.shape[2] - core.width
        self._flat = np.full(self._static - len(form.owner), LEVEL_SD**-2.0)
        self._sets = np.r_[form.owner, form.n_smooths + np.arange(len(self._flat))]
        self._starts = np.flatnonzero(np.diff(self._sets, prepend=-1))
        self.order, self._white = np.arange(form.responses.n), np.empty(0)
        if form.grouped:
            assert form.groups is not None
            self._group = np.repeat(form.groups, form.responses.size)
            self._batches = [
                (some, rows, core.columns[rows])
                for some, rows in by_size(form.groups, core.columns[0].size)
            ]
            self.order = np.concatenate([rows.ravel() for _, rows, _ in self._batches])
            self._white = np.empty((form.responses.y.size, core.columns.shape[2]))
            self._summing = indicators(self._group, form.n_groups).T.tocsr()
            is_slope = form.is_free[form.n_smooths :]
            self._slopes = np.setdiff1d(np.flatnonzero(is_slope), form.intercepts)
        self._spans = spans(np.bincount(form.owner))
        peaks = [(form.columns[..., s] ** 2).sum(axis=(1, 2)).max() for s in self._spans]
        self._peaks = np.log(peaks) - 1e3 * (np.bincount(form.owner) == 1)
        self._last: tuple[Array, Array] = np.zeros(0), np.zeros(0)
        self._levels = slice(len(form.owner) + form.n_others, self._static)

    def _triangle(self) -> Array:
        out = np.diag(self.size[self.form.n_smooths :])
        out[self.form.crosses] = self.cross
        return out

    def _roots(self, triangle: Array) -> Array:
        """Of each group's precision of its standard effects."""
        return np.linalg.cholesky(np.eye(len(triangle)) + triangle.T @ self._products @ triangle)

    def _whitened(self) -> Array:
        """The Gram matrix. With Z the effects' columns and LL' = I + Z'Z, the rows lose their
        covariance I + ZZ' by I - Z (L + I)^-T L^-1 Z'."""
        form, width = self.form, self.core.columns.shape[2]
        self._whitening = whitening = self.errors.whitening()
        if not form.grouped:
            self._white = (whitening @ self.core.columns).reshape(-1, width)
            return self._white.T @ self._white
        effects, triangle, done = whitening @ form.of_groups, self._triangle(), 0
        self._effects = effects.reshape(-1, len(triangle))
        each = [effects[rows].reshape(len(rows), -1, len(triangle)) for _, rows, _ in self._batches]
        self._products = np.empty((form.n_groups, *triangle.shape))
        for (some, _, _), z in zip(self._batches, each):
            self._products[some] = z.mT @ z
        roots = self._roots(triangle)
        self._inverses = _inverted(roots)
        taken = triangle @ _inverted(roots + np.eye(len(triangle))).mT @ self._inverses @ triangle.T
        for (some, rows, columns), z in zip(self._batches, each):
            out = self._white[done : (done := done + z.shape[0] * z.shape[1])]
            np.matmul(whitening[rows], columns, out=out.reshape(columns.shape))
            out, left = out.reshape(len(z), -1, width), z @ taken[some]
            is_short = z.shape[1] < 2 * len(triangle)
            out -= (left @ z.mT) @ out if is_short else left @ (z.mT @ out)
        return self._white.T @ self._white

    def _sums(self, residuals: Array) -> Array:
        """Groups by effects, from whitened residuals."""
        return self._summing @ (self._effects * residuals[:, None])

    def _residuals(self, weights: Array) -> Array:
        """Whitened row by row, and with the groups' effects still in them."""
        return -np.einsum("nij,nj->ni", self._whitening, self._raw(weights)).ravel()

    def _raw(self, weights: Array) -> Array:
        flat = self.core.columns.reshape(-1, len(weights))
        return (flat @ weights).reshape(self.form.responses.y.shape)

    def _coefficients(self, gram: Array) -> tuple[Array, Array]:
        """On all the columns, with -1 for the response; and the core's levels."""
        form, rng, static, smooths = self.form, self.rng, self._static, self.form.n_smooths
        bordered, tau, owner = gram.T.copy(order="F"), self.size[:smooths], form.owner
        np.einsum("ii->i", bordered)[:static] += np.r_[tau[owner] ** -2.0, self._flat]
        # The core's columns may repeat one another, so they get no Cholesky factor of their own.
        root = dpotrf(bordered[:static, :static], lower=1)[0]
        half = dtrtrs(root, bordered[:static, static:], lower=1)[0] if static else root[:, :0]
        corner = bordered[static:, static:] - (half.T @ half if static else 0.0)
        self.proposal = self.proposal or self.core.first_proposal(corner)
        self.point, levels, weights = self.core.draw(corner, self.point, self.proposal, rng)
        if not static:
            return weights, levels
        b = dtrtrs(root, rng.standard_normal(static) - half @ weights, lower=1, trans=1)[0]
        if not smooths:
            return np.r_[b, weights], levels
        squares, sd = np.bincount(owner, b[: len(owner)] ** 2), self.sd[:smooths]
        proposed = np.sqrt(squares / rng.chisquare(np.bincount(owner)))
        gain = np.log(proposed / np.abs(tau)) + (tau**2 - proposed**2) / (2 * sd**2)
        tau = np.where(np.log(rng.random(smooths)) < gain, proposed, tau)
        scores = np.r_[b[: len(owner)] / tau[owner], np.ones(len(self._flat))]
        rows = np.add.reduceat(gram[:static] * scores[:, None], self._starts)
        precision = np.add.reduceat(rows[:, :static] * scores, self._starts, axis=1)
        precision += np.diag(np.r_[sd**-2.0, self._flat])
        sizes = normal_draw(precision, -rows[:, static:] @ weights, rng)
        self.size[:smooths] = sizes[:smooths]
        return np.r_[scores * sizes[self._sets], weights], levels

    def _tries(self, at: int) -> tuple[Array, Array]:
        """The present prior sd and size, and then fresh ones from their prior."""
        mixing = np.sqrt(self.rng.chisquare(1, _TRIES) + 1e-12) if self.form.is_mixed[at] else 1.0
        sds = np.full(_TRIES, self.form.scale[at]) * mixing
        tries = sds * self.rng.standard_normal(_TRIES)
        sds[0], tries[0] = self.sd[at], self.size[at]
        return sds, tries

    def _integrated(self, gram: Array, weights: Array) -> None:
        """Some taus, with every coefficient but the core's integrated out.

        Terms that rest on a few far rows come up most, since they take over from one another.
        """
        static, rng = self._static, self.rng
        precision = gram[:static, :static].copy(order="F")
        prior = np.r_[self.size[self.form.owner] ** -2.0, self._flat]
        np.einsum("ii->i", precision)[:] += prior
        chosen = np.argsort(-self._peaks - rng.gumbel(size=len(self._peaks)))[:_INTEGRATED]
        which = np.r_[*(self._spans[at] for at in chosen)]
        sides = np.zeros((static, len(which) + 1), order="F")
        sides[which, range(len(which))], sides[:, -1] = 1.0, -gram[:static, static:] @ weights
        half = dtrtrs(dpotrf(precision, lower=1, overwrite_a=1)[0], sides, lower=1)[0]
        both = half[:, :-1].T @ half  # their covariance, and their mean
        for at, part in zip(chosen, spans(len(prior[self._spans[at]]) for at in chosen)):
            (variances, axes), (sds, tries) = np.linalg.eigh(both[part, part]), self._tries(at)
            rows, steps = axes.T @ both[part], (tries**-2 - tries[0] ** -2)[:, None]
            grown = np.maximum(1 + steps * variances, 1e-300)
            density = np.log(grown * tries[:, None] ** 2) + steps * rows[:, -1] ** 2 / grown
            k = picked(-density.sum(axis=1) / 2, rng)
            both = both - (rows[:, :-1].T * (steps[k] / grown[k])) @ rows
            self.sd[at], self.size[at] = sds[k], tries[k]

    def _mix(self) -> None:
        """The chi-squares behind the slopes' priors."""
        proposed = self.form.scale * np.sqrt(self.rng.chisquare(1, len(self.sd)) + 1e-12)
        gain = np.log(self.sd / proposed) + self.size**2 * (self.sd**-2 - proposed**-2) / 2
        is_taken = self.form.is_mixed & (np.log(self.rng.random(len(gain))) < gain)
        self.sd = np.where(is_taken, proposed, self.sd)

    def _collapsed(self, gram: Array, weights: Array) -> Array:
        """Some slopes' sds, and then new weights. Each sd changes a rank of one.

        The effects are integrated out, and the free levels too: a group that lies far out decides
        a level when its slope's sd is small, and has no say when that is large.
        """
        form, rng, triangle, width = self.form, self.rng, self._triangle(), len(self.form.grouped)
        weights, levels = weights.copy(), self._levels
        weights[levels] = 0.0
        count, pull = levels.stop - levels.start, -gram @ weights
        corner = np.block(
            [[gram[levels, levels], pull[levels, None]], [pull[levels], -pull @ weights]]
        )
        corner[range(count), range(count)] += LEVEL_SD**-2.0
        columns = (self._whitening @ self.core.columns[..., levels]).reshape(len(self._effects), -1)
        columns = np.c_[columns, self._residuals(weights)].reshape(*form.responses.y.shape, -1)
        both, effects = np.empty((form.n_groups, width, width + count + 1)), self._effects
        both[..., :width], effects = self._products, effects.reshape(*columns.shape[:2], width)
        for some, rows, _ in self._batches:
            z = effects[rows].reshape(len(rows), -1, width)
            both[some, :, width:] = z.mT @ columns[rows].reshape(*z.shape[:2], -1)
        half = self._inverses @ triangle.T @ both
        slopes = rng.permutation(self._slopes)[:_COLLAPSED]
        both = both[:, slopes] - half[..., slopes].mT @ half
        for turn, j in enumerate(slopes):
            at, row = form.n_smooths + j, both[:, turn]
            sds, tries = self._tries(at)
            steps = (tries**2 - tries[0] ** 2)[:, None]
            grown = np.maximum(1 + steps * row[:, j], 1e-12)
            shares, ends = steps / grown, row[:, width:]
            corners = corner - (shares[:, None] * ends.T) @ ends
            pivots = np.einsum("kii->ki", cholesky(corners))
            density = np.log(pivots[:, :-1]).sum(axis=1) + pivots[:, -1] ** 2 / 2
            density = -density - np.log(grown).sum(axis=1) / 2
            k = picked(np.where(np.isfinite(density), density, -np.inf), rng)
            if k:
                later = both[:, turn + 1 :]
                later -= (shares[k, :, None] * later[..., j])[..., None] * row[:, None]
                self.sd[at], self.size[at], corner = sds[k], tries[k], corners[k]
        self._inverses = _inverted(self._roots(self._triangle()))
        weights[levels] = normal_draw(corner[:-1, :-1], corner[:-1, -1], rng)
        return weights

    def _standard_effects(self, sums: Array) -> Array:
        half = self._inverses @ (sums @ self._triangle())[..., None]
        return (self._inverses.mT @ (half + self.rng.standard_normal(half.shape)))[..., 0]

    def _loadings(self, effects: Array, residuals: Array) -> Array:
        """As regression coefficients, and then the intercepts' given the effects themselves."""
        form, rng, first = self.form, self.rng, self.form.n_smooths
        free, by_row = np.flatnonzero(form.is_free[first:]), effects[self._group]
        fixed = np.where(form.is_free[first:], 0.0, self.size[first:])
        residuals = residuals - (self._effects * by_row) @ fixed
        to, source = (np.r_[free, side] for side in form.crosses)
        columns = self._effects[:, to] * by_row[:, source]
        precision = columns.T @ columns + np.diag(self.sd[first + to] ** -2.0)
        drawn = normal_draw(precision, residuals @ columns, rng)
        self.size[first + free], self.cross = np.split(drawn, [len(free)])
        triangle, tied = self._triangle(), form.intercepts
        effects = effects @ triangle.T
        if (size := len(tied)) and form.n_groups > 2 * size:
            root = np.linalg.cholesky(effects[:, tied].T @ effects[:, tied])
            bartlett = np.tril(rng.standard_normal((size, size)), -1)
            bartlett += np.diag(np.sqrt(rng.chisquare(form.n_groups - size, size)))
            new, old = root @ np.linalg.inv(bartlett), triangle[np.ix_(tied, tied)]
            gain = ((old**2 - new**2).sum(axis=1) / self.sd[first + tied] ** 2).sum() / 2
            if np.log(rng.random()) < gain:
                self.size[first + tied], self.cross = new.diagonal(), new[np.tril_indices(size, -1)]
        return effects

    def sweep(self) -> Iterator[Values]:
        form, gram = self.form, self._whitened()
        if form.n_smooths and len(self._last[0]):
            self._integrated(gram, self._last[0][self._static :])
        for turn in range(DRAWS_A_SWEEP):
            weights, levels = self._coefficients(gram)
            self._mix()
            effects = np.zeros((0, 0))
            if form.grouped:
                # Until the last turn the Gram matrix rests on those sds.
                if turn == DRAWS_A_SWEEP - 1 and len(self._slopes):
                    weights = self._collapsed(gram, weights)
                whitened = self._residuals(weights)
                effects = self._standard_effects(self._sums(whitened))
            self._last = weights, levels
            yield self._values(weights, levels, effects)
        residuals = -self._raw(weights)
        if form.grouped:
            effects = self._loadings(effects, whitened)
            residuals -= np.einsum("nij,nj->ni", form.of_groups, effects[form.groups])
        self.errors.update(residuals, self.rng)
        self._visited.append(self.point)

    def tune(self, sweeps: int) -> None:
        """Only before any draw is kept."""
        for sweep in range(sweeps):
            self.errors.is_arriving = sweep < min(sweeps // 2, 12)
            list(self.sweep())
            if sweep % 12 == 11:
                visited = np.array(self._visited[len(self._visited) // 3 :])
                self.proposal = self.core.fitted_proposal(visited, self.proposal)

    def linearised(self) -> tuple[Array, Array, Array, Array]:
        """The whitened regression around the draw just given, with its rows in `order`.

        Its columns, its priors' precision, its residuals, and the places of link, phi and level.
        """
        (weights, levels), static = self._last, self._static
        slopes, curvature, places = self.core.linearised(self.point, levels)
        columns = np.c_[self._white[:, :static], self._white[:, static:] @ slopes]
        prior = np.diag(np.r_[self.size[self.form.owner] ** -2.0, self._flat])
        return columns, block_diag(prior, curvature), -self._white @ weights, static + places

    def _values(self, weights: Array, levels: Array, effects: Array) -> Values:
        """One draw, under the graph's names, and with no size negative."""
        form, smooth = self.form, len(self.form.owner)
        size, signs = np.abs(self.size), np.sign(self.size[form.n_smooths :])
        out = self.core.named(self.point, levels, weights[smooth + form.n_others : self._static])
        out |= {"size": size, "score": weights[:smooth] / size[form.owner]}
        out |= {"other": weights[smooth : smooth + form.n_others]}
        out |= {
            "size_unit": size / self.sd,
            "chi_square": (self.sd / form.scale)[form.is_mixed] ** 2,
        }
        if form.grouped:
            out |= {"effect": effects * signs, "cross": self.cross * signs[form.crosses[1]]}
        out["size_unit"] = out["size_unit"][form.is_free]
        kept = {name: value for name, value in out.items() if value.size or name == "level"}
        return kept | {name: value[0] for name, value in self.errors.values.items()}
