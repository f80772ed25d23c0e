"""The columns that every residual of a model is a combination of, and their cross-products."""

from functools import cached_property

import numpy as np

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Positions, Values, blocks, spans
from bayespatial.base.draws import n_draws
from bayespatial.base.parallel import threaded
from bayespatial.effects.base import Products, Sums
from bayespatial.equation.regression import Regression
from bayespatial.equation.spec import Spec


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
        # The design holds the lags in time of z's start. More columns take z's departure from it.
        self._lag = spec.lag if spec.lag.has_latent_past else spec.lag.within_period
        in_time = len(self._lag.members) - spec.lagged_y.shape[1] if self._lag.depth else 0
        self.n_moving = 1 + spec.lagged_y.shape[1] + in_time  # the columns that depend on z
        self.n_filtered = len(held) + self.n_moving
        self.width = self.n_filtered + sum(s.regression.size + 1 for s in spec.stages)
        # Centring keeps the cross-products well conditioned, and is where the intercept's prior is.
        shifts = [np.r_[main.means[held], main.anchor, spec.mean_lags, np.zeros(in_time)]]
        shifts += [np.r_[s.regression.means, s.regression.anchor] for s in spec.stages]
        positions = [held, *(np.arange(s.regression.size) for s in spec.stages)]
        for shift, regression, columns in zip(shifts, spec.regressions, positions):
            shift[: len(columns)][columns == regression.design.intercept] = 0.0
            shift *= regression.is_centred
        self._shift = np.concatenate(shifts)
        # The priors of the effects and of the row sums are centred in the same way.
        columns, self._group_levels = main.group_levels
        self._by_group = np.argsort(held)[np.searchsorted(np.sort(held), columns)]
        control = spec.level_control
        self._controls = [main.position_of(column) for column in control.columns] if control else []
        self._lags = spec.lagged_y - control.lags if control else spec.lagged_y
        if spec.design.projection and spec.group_lags is not None and not control:
            self._lags = self._lags - spec.design.projection.columns @ spec.group_lags
        if in_time:
            self._lags = np.pad(self._lags, ((0, 0), (0, in_time)))

    def columns(self, rows: Positions = ALL) -> Array:
        spec = self.spec
        pieces = [
            spec.design.ungrouped.matrix(rows)[:, self._columns],
            spec.z[rows] - spec.offset()[rows],
        ]
        pieces += [self._lags[rows], *(stage.columns(rows) for stage in spec.stages)]
        out = np.column_stack(pieces).astype(float, copy=False)
        out -= self._shift
        if spec.design.projection and len(self._by_group):
            out[:, self._by_group] -= spec.design.projection.columns[rows] @ self._group_levels
        return out

    def expanded(self, rows: Positions = ALL) -> list[Array]:
        """Rows of Z, and of each of the filter's members times Z. First stages are not filtered."""
        out, (needed, members) = self.columns(rows), self.spec.filter.reach(rows)
        source = out if needed is rows else self.columns(needed)
        lags = [member @ source for member in members]
        for lag in lags:
            lag[:, self.n_filtered :] = 0.0
        return [out, *lags]

    def whole(self) -> Array:
        """All the rows of `expanded`."""
        way_out = 'A normal response with noise="normal" never holds them all.'
        size = (2 + max(len(self.spec.filter.members), 1)) * self.spec.n * self.width
        limits.check_dense(size, "The columns of this model", way_out)
        return np.array(self.expanded())

    @cached_property
    def _of_start(self) -> Array:
        start = np.c_[self.spec.z - self.spec.offset(), self._lags]
        return start - self._shift[self.n_filtered - start.shape[1] : self.n_filtered]

    def of_latent(self, z: Array) -> list[Array]:
        """The last columns of `whole` at other z, which is units by chains. Chains vary fastest.

        They run from the response to the end, so any first stages are among them.
        """
        spec = self.spec
        out = np.hstack(self._lag.expanded(z - spec.z[:, None]))
        out.reshape(spec.n, -1, z.shape[1])[:] += self._of_start[:, :, None]
        parts = spec.filter.expanded(out)
        if not spec.stages:
            return parts
        first = np.repeat(self._of_stages, z.shape[1], axis=1)
        return [np.c_[part, first * (k == 0)] for k, part in enumerate(parts)]

    @cached_property
    def _of_stages(self) -> Array:
        return self.columns()[:, self.n_filtered :]

    @property
    def has_precisions(self) -> bool:
        """Whether `gram` has each row's. The closed forms of groups' effects take none."""
        noise, effects = self.spec.noise, self.spec.effects
        return noise.is_plain or (noise.is_known and (effects.n_unseen > 0 or not effects.size))

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        return self._summed(self.spec.noise.roots() if self.has_precisions else np.ones(1))

    def _summed(self, roots: Array) -> tuple[Array, Array]:
        spec, gram, cross = self.spec, 0.0, 0.0
        depth = 1 + sum(member.nnz for member in spec.filter.members) // spec.n

        def of_some(rows: slice) -> tuple[Array, Array]:
            columns = self.expanded(rows)
            if len(roots) > 1:
                columns = [z * roots[rows, None] for z in columns]
            products = spec.filter.pairs.products(columns, columns)
            if len(roots) > 1 and not self.has_precisions:  # these effects' columns lack the roots
                columns = [z * roots[rows, None] for z in columns]
            return np.array(products), spec.effects.cross(columns, rows)

        runs = blocks(spec.n, self.width * min(depth, 8), 2**22 if spec.effects.size else 2**19)
        for first, second in threaded(of_some, runs):
            gram, cross = gram + first, cross + second
        return np.asarray(gram), np.asarray(cross)

    @property
    def gram(self) -> Array:
        """(F Z)'(F Z), by the filter's pairs."""
        return self._products[0]

    @cached_property
    def _plain_sums(self) -> Array:
        """D' times each of `expanded`."""
        groups, runs = self.spec.effects.expanded[0], blocks(self.spec.n, 8 * self.width)
        return np.sum([[groups[r].T @ z for z in self.expanded(r)] for r in runs], axis=0)

    @cached_property
    def products(self) -> Products:
        return self.spec.effects.products(*self._products, lambda: self._plain_sums)

    def plain_products(self, whole: Array | None = None) -> tuple[Products, Array]:
        """For fixed weights: those of [C, y, Wy], and what was taken off each column.

        Nothing is taken off the columns of C at the positions `whole`.
        """
        order = np.r_[np.argsort(self._columns), len(self._columns) : self.n_filtered]
        mix, shift = np.eye(self.width)[:, order], self._shift[order]
        if whole is not None and (intercept := self.spec.design.intercept) is not None:
            mix[order[intercept], whole], shift[whole] = shift[whole], 0.0
        if self.spec.noise.is_known and not self.has_precisions:
            effects, roots = self.spec.effects, self.spec.noise.roots()
            gram, cross = self._summed(roots)
            sums = Sums(cross @ mix, effects.entries(roots[None] ** 2))
            return Products(effects, mix.T @ gram @ mix, sums), shift
        gram, cross = mix.T @ self.gram @ mix, self._products[1] @ mix
        return self.spec.effects.products(gram, cross, lambda: self._plain_sums @ mix), shift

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
        raw[0][:, row + 1 : self.n_filtered - self.n_plain, -1] = -self._lag.theta(values)
        row = self.n_filtered - self.n_plain
        for mapping, stage in zip(raw[1:], spec.stages):
            size = stage.regression.size
            mapping[:, row : row + size, column : column + size] = np.eye(size)
            mapping[:, row + size, -1] = 1.0
            row, column = row + size + 1, column + size
        maps = []
        for mapping, control in zip(raw, [spec.control, *(stage.earlier for stage in spec.stages)]):
            for k in range(control.size if control else 0):
                mapping = mapping - values[control.name][:, k, None, None] * raw[1 + k]  # type: ignore[union-attr]
            maps.append(self._with_sampled_in_response(mapping, values))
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
        for regression, b in zip(spec.regressions, out):
            if regression.is_centred and regression.intercept is not None:
                level, b[:, regression.intercept] = b[:, regression.intercept].copy(), 0.0
                b[:, regression.intercept] = level + self._centre(regression, b, values)
        if control := spec.level_control:
            out[0][:, self._controls] += control.means(values)
        return out

    def integrated(self, values: Values) -> Array:
        """Those of `order`, from the variables of a posterior."""
        out = [regression.gathered(values) for regression in self.spec.regressions]
        for regression, b in zip(self.spec.regressions, out):
            if regression.is_centred and regression.intercept is not None:
                intercept, b[:, regression.intercept] = b[:, regression.intercept].copy(), 0.0
                b[:, regression.intercept] = intercept - self._centre(regression, b, values)
        if control := self.spec.level_control:
            out[0][:, self._controls] -= control.means(values)
        return np.hstack(out)[:, self.order]

    def _centre(self, regression: Regression, slopes: Array, values: Values) -> Array:
        """The mean of the intercept's prior."""
        spec = self.spec
        lag = spec.theta(values) @ spec.mean_lags if regression is spec.main else 0.0
        return (
            regression.anchor - lag - regression.column_weights(slopes, values) @ regression.means
        )
