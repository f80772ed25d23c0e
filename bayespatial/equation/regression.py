"""One equation's coefficients: their priors, and how they weigh the columns of its design."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Values, as_slice, blocks
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import threaded
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS, Dependence
from bayespatial.operators.past import Past
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.coefficients import SHARE, Coefficients, RandomEffects, slope_names
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.block import Block
from bayespatial.terms.design import Design
from bayespatial.terms.linear import MANY_DUMMIES
from bayespatial.terms.overlap import largest_sds

COEFFICIENT_SDS = 5.0
INTERCEPT_SDS = 10.0
_VAGUE_PRECISION = 0.01  # of a prior on effects, over that of the data


def column_moments(design: Design) -> tuple[Array, Array]:
    """Means and standard deviations of the columns."""
    if design.grouped.any():  # centring would fill their columns in, so they count as centred
        means, sds = np.zeros((2, design.size))
        means[~design.grouped], sds[~design.grouped] = column_moments(design.ungrouped)
        return means, sds
    first = design.matrix(slice(0, 1))

    def sums(rows: slice) -> Array:
        shifted = design.matrix(rows) - first
        return np.array([shifted.sum(axis=0), np.einsum("ij,ij->j", shifted, shifted)])

    means, squares = (
        np.sum(list(threaded(sums, blocks(design.n, design.size, 2**19))), 0) / design.n
    )
    return means + first[0], np.sqrt(np.maximum(squares - means**2, 0))


@dataclass
class TermCoefficients:
    """Coefficients that weigh some columns directly, or through a learned lag's weights."""

    label: str
    columns: Array
    coefficients: slice
    through: str | None  # None, MEMBER_WEIGHTS or "durbin_basis"
    has_edf: bool
    typical: Array | float = 1.0  # how the copies of its columns add up to one


class Regression(Coefficients):
    """Coefficients are linear (`beta`, each with a prior) or penalised (`u`, normal given `tau`).

    Under a learned lag W(x) has a column for each B_k, but fewer coefficients than that.
    """

    def __init__(
        self,
        design: Design,
        response: Array,
        spread: float,
        priors: PriorChooser,
        lag: Dependence | None = None,
        prefix: str = "",
        tag: str = "",
        past: Past | None = None,
        seen: Design | None = None,
    ) -> None:
        """The priors take their scales from the design on the `seen` rows, if those are fewer."""
        super().__init__()
        self.design, self.response, self.lag, self.prefix = design, response, lag, prefix
        self._priors, self._tag = priors, tag
        self.past, self.can_follow = past, bool(lag or past)
        self.of_past: list[int] = []  # the coefficients of the response's lags
        self.added: list[int] = []  # and those of the controls
        self.spread = spread  # of the response, beyond any fe() terms
        self.means, self.sds = column_moments(design)
        if (seen := seen or design) is not design:
            self.sds = column_moments(seen)[1]
        if design.absorbed:
            self.sds[design.unpenalised] = seen.within(seen.unpenalised_columns()).std(axis=0)
        self._largest_sds = largest_sds(design) if priors.adjusts else {}
        self.parts: list[TermCoefficients] = []
        self.linear: dict[int, Prior] = {}  # by position; the intercept's is among them
        self.null: dict[int, Prior] = {}  # the parts of smooths that no penalty reaches
        self.intercept: int | None = None
        self.random: list[RandomEffects] = []
        self._mixed: list[str] = []  # the terms that have a spatial and an independent part
        for block, where in design:
            self._add_block(block, np.arange(where.start, where.stop))
        self.sampled = [j for j, prior in self.linear.items() if prior.family != "Normal"]
        self.assemble({j: p for j, p in (self.linear | self.null).items() if j not in self.sampled})
        self.beta = [j for j in self.linear if j != self.intercept]
        self.u = [j for j in range(self.size) if j not in self.linear]
        self.is_centred = self.intercept is not None and self.linear[self.intercept]._centred
        self.anchor = 0.0  # the response's mean, as the intercept's prior has it
        if self.is_centred:
            self.anchor = float(self.prior_mean[self.intercept])
            self.prior_mean[self.intercept] = 0.0
        self.tau = self.smoothing(priors, prefix + "tau", prefix + "penalty", 0.5, scan=True)
        shares = {label: Prior("Beta", 1, 1) for label in self._mixed}
        halves = np.full(len(shares), 0.5)
        self.share = priors.vector(SHARE, "car", shares, halves, bounds=(0, 1)) if shares else None
        # A first stage is fitted within the groups, so only the outcome's effects have a prior.
        self.fe = self._prior_of_absorbed() if design.absorbed and not prefix else None
        if self.fe:
            self.is_centred, self.anchor = True, self.fe.parameters["mu"]
        for block, where in design:  # so that no prior depends on the response through its lags
            if term := design.response_lags.get(block):
                links = design.frame.durbin if term.is_spatial else None
                sums = links.values.sum(axis=0) / design.n if links else 1.0
                self.means[where] = self.anchor * sums

    def _choose(self, name: str, default: Prior, *others: str, vague: float = np.inf) -> Prior:
        return self._priors.choose(name, default, *others, can_follow=self.can_follow, vague=vague)

    @cached_property
    def group_levels(self) -> tuple[Array, Array]:
        """Some columns, and what fe() fits of them beyond their means, as groups by columns."""
        design, projection = self.design, self.design.projection
        is_used = design.unpenalised & bool(self.fe and self.fe._by_group)
        for block, where in design:
            is_used[where] &= block not in design.response_lags
        if not (projection and is_used.any()):
            return np.zeros(0, dtype=int), np.zeros((projection.size if projection else 0, 0))
        columns = design.unpenalised_columns()[:, is_used[design.unpenalised]]
        return np.flatnonzero(is_used), projection.coefficients(columns - self.means[is_used])

    @cached_property
    def averages(self) -> Array:
        """Rows of weights on the coefficients: the means of them that results report."""
        out = [np.zeros((0, self.size))]
        for block, where in self.design:
            if len(rows := block.unlagged.averages()):
                start = self.position_of(where.start)
                out.append(np.pad(rows, ((0, 0), (start, self.size - start - block.size))))
        every = np.vstack(out)
        return every[every.any(axis=1)]

    def position_of(self, column: int) -> int:
        """The first coefficient of the term whose columns start there."""
        return next(part.coefficients.start for part in self.parts if part.columns[0] == column)

    def _prior_of_absorbed(self) -> Prior:
        """That of the coefficient on each of their orthogonal patterns, of mean square 1."""
        default = Prior("Normal", self.response.mean(), COEFFICIENT_SDS * self.response.std())
        default._centred = default._by_group = True
        vague = _VAGUE_PRECISION**-0.5 * self.spread / np.sqrt(self.design.n)
        if (prior := self._choose("fe", default, vague=vague)).family != "Normal":
            raise BayespatialError(
                f"Absorbed effects take only a Normal prior, not {prior}. For another, write C(g) "
                "or re(g) in place of fe(g)."
            )
        return prior

    def _add_block(self, block: Block, columns: Array) -> None:
        grid = columns.reshape(block.copies, -1)
        largest = [self._largest_sds.get(name, np.inf) for name in block.names]
        sds = np.minimum(self._typical_sds(block, grid), largest)
        if (
            block.copies > 1
            and block.lagged
            and self.lag is not None
            and self.lag.has_weight_functions
            and not block.is_smooth
        ):
            orders = self.lag.durbin_basis({"distance_scale": np.ones(1)}).shape[-1]
            for name, copies, sd in zip(block.names, grid.T, sds):
                names = [f"{name}[{order + 1}]" for order in range(orders)]
                where = self._add_part(name, copies, names, "durbin_basis", True)
                self.penalise(where, [name], np.ones((1, orders)), self.spread / sd)
            return
        names = [f"{block.label}[{n}]" for n in block.names] if block.is_smooth else block.names
        through = MEMBER_WEIGHTS if block.copies > 1 else None
        where = self._add_part(block.label, columns, names, through, block.is_smooth)
        self.parts[-1].typical = block.typical
        self.added += range(where.start, where.stop) if block.is_added else []
        if block.is_sparse:
            self._add_random(block, where)
        self.penalise(where, block.penalty_names, block.penalties, self.spread / block.size_unit)
        for offset in np.flatnonzero(~block.penalties.any(axis=0)):
            j, sd = where.start + int(offset), COEFFICIENT_SDS * self.spread / sds[offset]
            if block.is_smooth:
                self._add_null_coefficient(j, sd)
            elif block in self.design.response_lags:
                self._add_lag_of_response(j, block)
            elif columns[0] == self.design.intercept:
                default = Prior("Normal", self.response.mean(), INTERCEPT_SDS * self.spread)
                default._centred = True
                self.intercept = j
                self.linear[j] = self._choose(self._tag + "Intercept", default)
            else:
                name = self._tag + self.names[j]
                others = [] if block.is_added else slope_names(self.prefix + "beta", self.names[j])
                is_effect = block.is_categorical and len(block.names) >= MANY_DUMMIES
                vague = self.spread if is_effect else np.inf
                self.linear[j] = self._choose(name, Prior("Normal", 0, sd), *others, vague=vague)

    def _add_random(self, block: Block, where: slice) -> None:
        start, tau = where.stop - np.count_nonzero(block.penalties), len(self._penalised)
        if block.field is None or block.field.size == block.size:
            self.random.append(RandomEffects(slice(start, where.stop), tau, block.field))
            return
        middle, share = start + block.field.size, len(self._mixed)
        self.random.append(RandomEffects(slice(start, middle), tau, block.field, share))
        self.random.append(RandomEffects(slice(middle, where.stop), tau, None, share))
        self._mixed.append(block.label)

    def _add_lag_of_response(self, j: int, block: Block) -> None:
        """Its prior is never normal, so that it is sampled, and kept within the stable region."""
        assert self.past is not None
        term, weights = self.design.response_lags[block], self.past.weights
        end = comb(self.past.depth, term.steps) / (
            weights.scale if weights and term.is_spatial else 1
        )
        prior = self._priors.choose(self.names[j], Prior("Uniform", -end, end))
        if prior.family == "Normal":
            prior = Prior("TruncatedNormal", **prior.parameters, lower=-end, upper=end)
        self.linear[j] = prior
        self.of_past.append(j)

    def past_coefficients(self, values: Values) -> Array:
        """Draws by the response's lags, from a posterior's, an estimate's or a sampler's values."""
        if "beta" in values:
            return values["beta"][:, [self.beta.index(j) for j in self.of_past]]
        if "coefficients" in values:
            return values["coefficients"][:, self.of_past]
        return np.column_stack([values[self.sampled_name(j)] for j in self.of_past])

    def _add_null_coefficient(self, j: int, sd: float) -> None:
        name = self._tag + self.names[j]
        prior = self.null[j] = self._choose(name, Prior("Normal", 0, sd))
        if prior.family != "Normal" or prior.parameters["mu"] != 0:
            raise BayespatialError(
                f"{name} is the unpenalised part of a smooth, and takes only a Normal prior with "
                "mu=0. For another prior, enter the variable linearly too."
            )

    def _typical_sds(self, block: Block, grid: Array) -> Array:
        if block.copies > 1:
            inner = block.unlagged.columns(self.design.frame)
            inner = inner if block.lagged else np.dot(inner, block.typical)[:, None]
            means, sds = inner.mean(axis=0), self.design.within(inner).std(axis=0)
        else:
            means, sds = self.means[grid[0]], self.sds[grid[0]]
        if self.design.intercept is not None or self.design.absorbed:
            return np.where(sds > 1e-13 * np.abs(means), sds, np.abs(means) + (means == 0))
        # With no intercept the columns must carry the level of the response too.
        level = np.hypot(self.response.mean(), self.spread) / self.spread
        carrying = np.hypot(means, sds) / level
        return np.where(sds > 1e-9 * np.abs(means), np.minimum(sds, carrying), carrying)

    def _add_part(
        self, label: str, columns: Array, names: list[str], through: str | None, has_edf: bool
    ) -> slice:
        where = self.add(names)
        self.parts.append(TermCoefficients(label, columns, where, through, has_edf))
        return where

    def parameters(self) -> Iterator[Parameter]:
        """Those that cannot be integrated out: tau, and coefficients with non-normal priors."""
        yield from filter(None, [self.tau, self.share])
        for j in self.sampled:
            part = next(p for p in self.parts if p.coefficients.stop > j)
            column = part.columns[j - part.coefficients.start]
            unit = self.spread / (self.sds[column] or 1.0) / 10
            yield Parameter(self.sampled_name(j), [self.linear[j]], 0.0, unit=unit, reported=False)

    @property
    def slopes(self) -> Parameter | None:
        """The linear coefficients but for the intercept, as the explicit graph holds them."""
        priors, labels = [self.linear[j] for j in self.beta], [self.names[j] for j in self.beta]
        name, dim = self.prefix + "beta", self.prefix + "term"
        return Parameter(name, priors, 0.0, dim, labels) if self.beta else None

    def slot(self, j: int) -> tuple[str, Array]:
        """The variable of a posterior that holds a coefficient, and its position there."""
        if j == self.intercept:
            return self.prefix + "Intercept", np.zeros(1, dtype=int)
        name, positions = ("beta", self.beta) if j in self.linear else ("u", self.u)
        return self.prefix + name, np.array([bisect_left(positions, j)])

    def sampled_name(self, j: int) -> str:
        """The name that the explicit graph gives to this coefficient alone."""
        is_intercept = j == self.intercept
        return self.prefix + ("Intercept" if is_intercept else f"beta_{self.beta.index(j)}")

    def precision(self, values: Values, which: Positions = ALL) -> Array:
        """Of the priors of some coefficients. "scales" are the factors of an `Adjustment`.

        The priors of car() terms are in `random` instead.
        """
        fixed = self.fixed_precision[None, which]
        if self.can_follow and "scales" in values:
            fixed = fixed / values["scales"][:, self.factor_of[which]] ** 2
        if self.tau is None:
            return fixed
        return fixed + values[self.tau.name] ** -2.0 @ self.penalties[:, which]

    def drawn(self, values: Values, shocks: Array) -> Array:
        """From the normal priors, given standard shocks. Those with other priors are at 0."""
        with np.errstate(divide="ignore"):
            out = shocks * np.nan_to_num(self.precision(values) ** -0.5, posinf=0.0)
        for part in self.random:
            some = shocks[:, part.where]
            some = part.field.coloured(some) if part.field else some
            out[:, part.where] = some * part.sd(values)[:, None]
        return self.prior_mean + out

    def standardised(self, coefficients: Array, values: Values) -> Values:
        """The penalised ones as the shocks that a graph holds, if there can be one."""
        if not self.u or any(p.field and not p.field.has_dense_root for p in self.random):
            return {}
        out, dense = np.empty(coefficients.shape), np.flatnonzero(~self.grouped)
        out[:, dense] = coefficients[:, dense] * np.sqrt(self.precision(values, dense))
        for part in self.random:
            some = coefficients[:, part.where] / part.sd(values)[:, None]
            out[:, part.where] = part.field.whitened(some) if part.field else some
        return {self.prefix + "u_unit": out[:, as_slice(self.u)]}

    @cached_property
    def factor_of(self) -> Array:
        """For each coefficient whose prior follows the multiplier, its part's position; else -1."""
        out, priors = np.full(self.size, -1), self.linear | self.null
        for k, part in enumerate(self.parts):
            positions = range(self.size)[part.coefficients]
            out[[j for j in positions if j in priors and priors[j]._follows]] = k
        return out

    @cached_property
    def grouped(self) -> Array:
        """Which coefficients are the effects of car() or of a sparse re() term."""
        out = np.zeros(self.size, dtype=bool)
        for part in self.parts:
            out[part.coefficients] = False if part.through else self.design.grouped[part.columns]
        return out

    def loading(self, part: TermCoefficients, values: Values) -> Array:
        """Draws by the part's columns by its coefficients."""
        width = part.coefficients.stop - part.coefficients.start
        if part.through is None:
            return np.eye(width)[None]
        if part.through == MEMBER_WEIGHTS:
            weights = values[MEMBER_WEIGHTS]
            return (weights[:, :, None, None] * np.eye(width)).reshape(len(weights), -1, width)
        assert self.lag is not None
        return self.lag.durbin_basis(values)

    def column_weights(self, coefficients: Array, values: Values) -> Array:
        """The weight on each column of the design."""
        out = np.empty((len(coefficients), self.design.size))
        for part in self.parts:
            b = coefficients[:, part.coefficients]
            if part.through:
                b = (self.loading(part, values) @ b[:, :, None])[..., 0]
            out[:, part.columns] = b
        return out

    def named(self, coefficients: Array) -> Values:
        """Coefficients as the variables of a posterior."""
        groups = {"Intercept": self.intercept, "beta": self.beta or None, "u": self.u or None}
        return {self.prefix + n: coefficients[:, j] for n, j in groups.items() if j is not None}

    def gathered(self, values: Values) -> Array:
        """The inverse of `named`."""
        out = np.empty((n_draws(values), self.size))
        for name, j in {"Intercept": self.intercept, "beta": self.beta, "u": self.u}.items():
            if j is not None and j != []:
                out[:, j] = values[self.prefix + name]
        return out


def check_response(values: Array, label: str) -> Array:
    if not values.std() > 1e-12 * np.abs(values).max():
        raise BayespatialError(
            f"{label} has the same value in every row, so nothing can be fitted."
        )
    return values
