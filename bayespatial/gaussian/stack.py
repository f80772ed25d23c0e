"""The columns that every residual of a model is a combination of, and their cross-products."""

from functools import cached_property

import numpy as np

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Positions, Values, blocks, spans
from bayespatial.base.draws import n_draws
from bayespatial.base.parallel import threaded
from bayespatial.equation.regression import Regression
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.groups import Groups, PlainGroups


class Stack:
    """Z = [plain columns | other columns, z - offset, B_k z, first stages].

    A plain column has a normal coefficient of its own. The others are combined by a map that
    depends on the hyperparameters, so that an innovation is [Z_plain, Z_other map] @ (-b, 1).
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        main = spec.main
        self.slices = spans(regression.size for regression in spec.regressions)
        self.n_coefficients = self.slices[-1].stop
        self.sampled = {
            where.start + j: regression.sampled_name(j)
            for regression, where in zip(spec.regressions, self.slices)
            for j in regression.sampled
        }
        free = ~np.isin(np.arange(main.size), main.sampled)
        self._plain_parts = [p for p in main.parts if not p.through and free[p.coefficients].all()]
        self._mapped_parts = [p for p in main.parts if all(p is not q for q in self._plain_parts)]
        every = np.arange(self.n_coefficients)
        self.grouped = np.flatnonzero(main.grouped)
        plain = [j for p in self._plain_parts for j in every[p.coefficients] if not main.grouped[j]]
        self._mapped = np.setdiff1d(every, [*plain, *self.grouped])
        self._integrated = np.flatnonzero(~np.isin(self._mapped, list(self.sampled)))
        self.order = np.r_[plain, self._mapped[self._integrated]].astype(int)  # of the integrated
        self.n_plain = len(plain)
        parts = self._plain_parts + self._mapped_parts
        held = np.array([c for part in parts for c in part.columns], dtype=int)
        held = held[~main.design.grouped[held]]
        self._columns = (np.cumsum(~main.design.grouped) - 1)[held]  # among the ungrouped ones
        self.n_filtered = len(held) + 1 + spec.lagged_y.shape[1]
        self.width = self.n_filtered + sum(s.regression.size + 1 for s in spec.stages)
        # Centring keeps the cross-products well conditioned, and is where the intercept's prior is.
        shifts = [np.r_[main.means[held], main.anchor, spec.mean_lags]]
        shifts += [np.r_[s.regression.means, s.regression.anchor] for s in spec.stages]
        positions = [held, *(np.arange(s.regression.size) for s in spec.stages)]
        for shift, regression, columns in zip(shifts, spec.regressions, positions):
            shift[: len(columns)][columns == regression.design.intercept] = 0.0
            shift *= regression.is_centred
        self._shift = np.concatenate(shifts)

    def columns(self, rows: Positions = ALL) -> Array:
        spec = self.spec
        pieces = [
            spec.design.ungrouped.matrix(rows)[:, self._columns],
            spec.z[rows] - spec.offset()[rows],
        ]
        pieces += [spec.lagged_y[rows], *(stage.columns(rows) for stage in spec.stages)]
        return np.column_stack(pieces) - self._shift

    def lagged_columns(self, rows: Positions = ALL) -> Array:
        """Rows of M Z. First stages are not filtered, so their columns are 0."""
        assert self.spec.error_weights is not None
        links = self.spec.error_weights.matrix[rows]
        needed = np.unique(links.indices)
        out = links[:, needed] @ self.columns(needed)
        out[:, self.n_filtered :] = 0.0
        return out

    def whole(self) -> Array:
        """Z, with M Z after it along the first axis if the errors are spatial."""
        way_out = 'A normal response with noise="normal" never holds them all.'
        limits.check_dense(3 * self.spec.n * self.width, "The columns of this model", way_out)
        return np.array(
            [self.columns(), *([self.lagged_columns()] if self.spec.error_weights else [])]
        )

    @cached_property
    def _of_start(self) -> Array:
        own = np.c_[self.spec.z - self.spec.offset(), self.spec.lagged_y]
        return own - self._shift[self.n_filtered - own.shape[1] : self.n_filtered]

    def of_latent(self, z: Array) -> list[Array]:
        """The last columns of `whole` at other z, which is units by chains. Chains vary fastest."""
        spec, moved = self.spec, z - self.spec.z[:, None]
        own = (
            np.hstack([moved, spec.lag_weights.matrices.lag(moved)]) if spec.lag_weights else moved
        )
        own.reshape(spec.n, -1, z.shape[1])[:] += self._of_start[:, :, None]
        return [own, spec.error_weights.matrix @ own] if spec.error_weights else [own]

    @cached_property
    def groups(self) -> Groups | None:
        """The sparse columns, which Z leaves out."""
        return Groups(self.spec) if self.spec.design.absorbed or len(self.grouped) else None

    @property
    def is_weighted(self) -> bool:
        """Whether `gram` holds the case weights. Groups are eliminated with them draw by draw."""
        return bool(self.spec.noise.case_weights and self.spec.noise.is_known and not self.groups)

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        spec, own, with_groups = self.spec, 0.0, 0.0
        depth = 1 + (spec.error_weights.matrix.nnz // spec.n if spec.error_weights else 0)
        groups, roots = self.groups, spec.noise.roots()

        def of_some(rows: slice) -> tuple[Array, Array | float]:
            pair = [
                self.columns(rows),
                *([self.lagged_columns(rows)] if spec.error_weights else []),
            ]
            if self.is_weighted:
                pair = [own * roots[rows, None] for own in pair]
            return cross_products(pair), groups.cross(pair, rows) if groups else 0.0

        runs = blocks(spec.n, self.width * min(depth, 8), 2**22 if groups else 2**19)
        for first, second in threaded(of_some, runs):
            own, with_groups = own + first, with_groups + second
        return np.asarray(own), np.asarray(with_groups)

    @property
    def gram(self) -> Array:
        """The coefficients of (Z - lambda M Z)'(Z - lambda M Z) as a polynomial in lambda."""
        return self._products[0]

    @cached_property
    def _closed_sums(self) -> Array | None:
        """D'Z and D'MZ, where spatial errors need nothing else of the groups."""
        if not (self.groups and self.groups.is_closed):
            return None
        groups, runs = self.groups.pair[0], blocks(self.spec.n, 8 * self.width)
        lagged = np.sum([groups[rows].T @ self.lagged_columns(rows) for rows in runs], axis=0)
        return np.array([self._products[1][0, 0], lagged])

    @cached_property
    def plain_groups(self) -> PlainGroups | None:
        return PlainGroups(self.groups, *self._products, self._closed_sums) if self.groups else None

    def plain_gram(self, whole: Array | None = None) -> tuple[Array, Array, PlainGroups | None]:
        """For fixed weights: the cross-products of [C, y, Wy], what was taken off each, and the
        groups on the same columns. Nothing is taken off the columns of C at the positions `whole`.
        """
        order = np.r_[np.argsort(self._columns), len(self._columns) : self.n_filtered]
        mix, shift = np.eye(self.width)[:, order], self._shift[order]
        if whole is not None and (intercept := self.spec.design.intercept) is not None:
            mix[order[intercept], whole], shift[whole] = shift[whole], 0.0
        gram = mix.T @ self.gram @ mix
        if not self.groups:
            return gram, shift, None
        sums = self._closed_sums
        closed = None if sums is None else sums @ mix
        return gram, shift, PlainGroups(self.groups, gram, self._products[1] @ mix, closed)

    def maps(self, values: Values) -> list[Array]:
        """For each equation: draws by other columns by (mapped coefficients, response)."""
        spec, draws = self.spec, n_draws(values)
        shape = (draws, self.width - self.n_plain, len(self._mapped) + 1)
        raw = [np.zeros(shape) for _ in spec.regressions]
        row = column = 0
        for part in self._mapped_parts:
            loading = spec.main.loading(part, values)
            raw[0][:, row : row + loading.shape[1], column : column + loading.shape[2]] = loading
            row, column = row + loading.shape[1], column + loading.shape[2]
        raw[0][:, row, -1] = 1.0
        raw[0][:, row + 1 : self.n_filtered - self.n_plain, -1] = -spec.theta(values)
        row = self.n_filtered - self.n_plain
        for own, stage in zip(raw[1:], spec.stages):
            size = stage.regression.size
            own[:, row : row + size, column : column + size] = np.eye(size)
            own[:, row + size, -1] = 1.0
            row, column = row + size + 1, column + size
        maps = []
        for own, control in zip(raw, [spec.control, *(stage.earlier for stage in spec.stages)]):
            for k in range(control.size if control else 0):
                own = own - values[control.name][:, k, None, None] * raw[1 + k]  # type: ignore[union-attr]
            maps.append(self._with_sampled_in_response(own, values))
        return maps

    def _with_sampled_in_response(self, mapping: Array, values: Values) -> Array:
        if not self.sampled:
            return mapping
        out = mapping[:, :, [*self._integrated, -1]]
        for j, name in self.sampled.items():
            out[:, :, -1] -= mapping[:, :, np.searchsorted(self._mapped, j)] * values[name][:, None]
        return out

    def coefficients(self, integrated: Array, values: Values) -> list[Array]:
        """Each regression's coefficients in its own order, with the centring undone.

        `integrated` holds those of `order`, and then the `grouped` ones.
        """
        spec = self.spec
        every = np.empty((len(integrated), self.n_coefficients))
        every[:, np.r_[self.order, self.grouped]] = integrated
        for j, name in self.sampled.items():
            every[:, j] = values[name]
        out = [every[:, where] for where in self.slices]
        for regression, own in zip(spec.regressions, out):
            if regression.is_centred and regression.intercept is not None:
                level, own[:, regression.intercept] = own[:, regression.intercept].copy(), 0.0
                own[:, regression.intercept] = level + self._centre(regression, own, values)
        return out

    def integrated(self, values: Values) -> Array:
        """Those of `order`, from the variables of a posterior."""
        out = [regression.gathered(values) for regression in self.spec.regressions]
        for regression, own in zip(self.spec.regressions, out):
            if regression.is_centred and regression.intercept is not None:
                intercept, own[:, regression.intercept] = own[:, regression.intercept].copy(), 0.0
                own[:, regression.intercept] = intercept - self._centre(regression, own, values)
        return np.hstack(out)[:, self.order]

    def _centre(self, regression: Regression, slopes: Array, values: Values) -> Array:
        """The mean of the intercept's prior."""
        spec = self.spec
        lag = spec.theta(values) @ spec.mean_lags if regression is spec.main else 0.0
        return (
            regression.anchor - lag - regression.column_weights(slopes, values) @ regression.means
        )


def cross_products(pair: list[Array] | Array) -> Array:
    """Of Z alone, or of Z - lambda M Z by powers of lambda."""
    own = pair[0].T @ pair[0]
    if len(pair) == 1:
        return own[None]
    mixed = pair[0].T @ pair[1]
    return np.array([own, -mixed - mixed.T, pair[1].T @ pair[1]])
