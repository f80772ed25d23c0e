"""One Gibbs chain over a reduced form.

A sweep whitens the rows with the groups' effects integrated out, and forms one Gram matrix that the
cross-effects do not touch. Several draws of the coefficients come from that. Each draws the
cross-effects with every coefficient integrated out, then those, and then the taus, both centred and
not. Last come the sds of the groups' effects, and the errors.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dtrtrs

from bayespatial.base.arrays import Array, Values
from bayespatial.samplers.proposal import Student
from bayespatial.system.joint.core import Core
from bayespatial.system.joint.errors import ErrorsChain, normal_draw, picked
from bayespatial.system.joint.form import ReducedForm
from bayespatial.system.joint.levels import LEVEL_SD

DRAWS_A_SWEEP = 4
_COLLAPSED, _TRIES = 6, 16  # how many group slopes' sds a sweep moves without their effects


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
        if width := len(form.grouped):
            self._group = np.repeat(form.groups, form.responses.size)
            self._cells = (self._group[:, None] * width + np.arange(width)).ravel()

    def _by_group(self, columns: Array) -> sp.csr_array:
        """Some effects' columns, with one for each group."""
        starts = np.arange(0, columns.size + 1, columns.shape[1])
        shape = len(columns), self.form.n_groups * columns.shape[1]
        return sp.csr_array((columns.ravel(), self._cells, starts), shape)

    def _triangle(self) -> Array:
        return self.form.triangle({"size": self.size[None], "cross": self.cross[None]})[0]

    def _roots(self, triangle: Array) -> Array:
        """Of each group's precision of its standard effects."""
        return np.linalg.cholesky(np.eye(len(triangle)) + triangle.T @ self._products @ triangle)

    def _whitened(self) -> Array:
        """The Gram matrix. With Z the effects' columns and LL' = I + Z'Z, the rows lose their
        covariance I + ZZ' by I - Z (L + I)^-T L^-1 Z'."""
        form, whitening = self.form, self.errors.whitening()
        self._columns = columns = (whitening @ self.core.columns).reshape(form.responses.y.size, -1)
        if form.grouped:
            self._effects = effects = (whitening @ form.of_groups).reshape(len(columns), -1)
            spread, triangle = self._by_group(effects), self._triangle()
            shape, self._summing = (form.n_groups, len(triangle), -1), sp.csr_array(spread.T)
            self._products = (self._summing @ effects).reshape(shape)
            roots = self._roots(triangle)
            self._inverses = np.linalg.inv(roots)
            self._sums = (self._summing @ columns).reshape(shape)
            taken = np.linalg.inv(roots + np.eye(len(triangle))).mT @ self._inverses
            taken = (triangle @ taken @ triangle.T) @ self._sums
            columns = columns - spread @ taken.reshape(-1, columns.shape[1])
        gram = dsyrk(1.0, columns.T, lower=1)
        return gram + np.tril(gram, -1).T

    def _coefficients(self, gram: Array) -> tuple[Array, Array]:
        """On all the columns, with -1 for the response; and the core's levels."""
        form, rng, static, smooths = self.form, self.rng, self._static, self.form.n_smooths
        bordered, tau, owner = gram.copy(order="F"), self.size[:smooths], form.owner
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

    def _mix(self) -> None:
        """The chi-squares behind the slopes' priors."""
        proposed = self.form.scale * np.sqrt(self.rng.chisquare(1, len(self.sd)) + 1e-12)
        gain = np.log(self.sd / proposed) + self.size**2 * (self.sd**-2 - proposed**-2) / 2
        is_taken = self.form.is_mixed & (np.log(self.rng.random(len(gain))) < gain)
        self.sd = np.where(is_taken, proposed, self.sd)

    def _collapsed(self, sums: Array) -> None:
        """Some slopes' sds with all the effects integrated out. Each changes a rank of one."""
        form, rng, triangle = self.form, self.rng, self._triangle()
        both = np.concatenate([self._products, sums[..., None]], axis=-1)
        half = self._inverses @ triangle.T @ both
        both = both - half[..., :-1].mT @ half
        slopes = np.setdiff1d(np.flatnonzero(form.is_free[form.n_smooths :]), form.intercepts)
        for j in rng.permutation(slopes)[:_COLLAPSED]:
            at = form.n_smooths + j
            mixing = np.sqrt(rng.chisquare(1, _TRIES) + 1e-12) if form.is_mixed[at] else 1.0
            sds = np.full(_TRIES, form.scale[at]) * mixing
            tries = sds * rng.standard_normal(_TRIES)
            sds[0], tries[0] = self.sd[at], self.size[at]
            steps = (tries**2 - tries[0] ** 2)[:, None]
            grown = np.maximum(1 + steps * both[:, j, j], 1e-12)
            k = picked((steps * both[:, j, -1] ** 2 / grown - np.log(grown)).sum(axis=1) / 2, rng)
            both = both - (steps[k] / grown[k])[:, None, None] * both[:, :, [j]] * both[:, [j]]
            self.sd[at], self.size[at] = sds[k], tries[k]
        self._inverses = np.linalg.inv(self._roots(self._triangle()))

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
        for turn in range(DRAWS_A_SWEEP):
            weights, levels = self._coefficients(gram)
            self._mix()
            effects = np.zeros((0, 0))
            if form.grouped:
                sums = -self._sums @ weights
                if turn == DRAWS_A_SWEEP - 1:  # until then the Gram matrix rests on those sds
                    self._collapsed(sums)
                effects = self._standard_effects(sums)
            yield self._values(weights, levels, effects)
        residuals = -self.core.columns @ weights
        if form.grouped:
            effects = self._loadings(effects, -self._columns @ weights)
            residuals -= np.einsum("nij,nj->ni", form.of_groups, effects[form.groups])
        self.errors.update(residuals, self.rng)
        self._visited.append(self.point)

    def adapt(self) -> None:
        """Only before any draw is kept."""
        visited = np.array(self._visited[len(self._visited) // 3 :])
        self.proposal = self.core.fitted_proposal(visited, self.proposal)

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
