"""Predictions for the fitted units, and for units that join them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Matrix, Positions, Sparse, Values, as_slice, blocks
from bayespatial.base.checks import warn_of_idle
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import tracked
from bayespatial.equation import row_sums
from bayespatial.equation.spec import Spec
from bayespatial.numerics.logdet import sparse_lu
from bayespatial.operators.base import Operator, product
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS, durbin_of
from bayespatial.prediction import new_rows, new_units
from bayespatial.prediction.leave_one_out import SeenConditionals, conditionals_of
from bayespatial.prediction.new_units import Sources
from bayespatial.tables.kinds import Table
from bayespatial.terms.block import Block
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import has_time_lags
from bayespatial.terms.frame import Frame
from bayespatial.terms.rows import Rows

Kind: TypeAlias = Literal["trend", "reduced", "conditional"]
NEW_GROUPS = "new_groups"  # among the values
GIBBS_SWEEPS = 12
_BURN_IN = 4
_MOST_SWEEPS = 80
_FACTORISED = 50_000  # entries; so few are not worth a compilation


class PredictionSample:
    """The units that a prediction involves, with their weights and regressors.

    `wanted` are the positions of the units to report. The first `spec.n` units are the fitted
    ones, unless the new units stand `alone`. The first outcomes are `known`, but for any
    that were not seen.
    """

    def __init__(
        self, spec: Spec, new: Table | None = None, weights: Sources = None, kind: str = ""
    ) -> None:
        self.spec, self.dependence = spec, dict(spec.dependence)
        self.wanted, self.labels = np.arange(spec.n)[spec.seen], spec.seen_rows.ids
        self.alone = False
        self.frame, self.rows, self.known = spec.design.frame, spec.rows, spec.y
        self.G, self.F = spec.lag, spec.filter
        self._frames: dict[Design, Frame] = {}
        if new is not None:
            self._add(new, weights, kind)
        elif weights is not None:
            raise BayespatialError("weights= goes with new units. Pass those as new=.")
        self.n = self.frame.n
        if self.G.has_latent_past:  # G holds all the lags in time, so the trend holds none
            zeros = np.zeros(self.n)
            self.frame = self.frame.replacing({spec.response.shifted(1): zeros})
            self.known = zeros[: spec.n]

    def _add(self, new: Table, weights: Sources, kind: str) -> None:
        spec = self.spec
        self.alone = not (spec.dependence or spec.filter.members) or (
            kind == "trend" and not spec.design.has_lags
        )
        self.alone = self.alone and not has_time_lags(spec.reads)
        lags: dict[Expression, Array] = {}
        warn_of_idle(
            "on a model without weights", weights=weights is not None and not spec.dependence
        )
        if self.alone:
            table = new_units.regressors(spec, new, kind)
            self.dependence, self.wanted, self.labels = {}, np.arange(len(table)), table.index
            self.known = np.zeros(0)
        elif spec.rows.is_panel:
            extension = new_rows.with_new_rows(spec, new, kind)
            self.rows, table, self.known, lags, self.wanted, self.labels = extension
            self.dependence = new_rows.extended(
                spec, weights if spec.dependence else None, self.rows
            )
        else:
            table = new_units.regressors(spec, new, kind)
            self.labels = table.index
            table, self.wanted = new_units.merged(spec, table, kind, weights is not None)
            self.dependence = new_units.extended(spec, weights, table.index, new)
        if not spec.rows.is_panel or self.alone:
            self.rows = Rows.of_units(table.index)
        moved = (operator.on(self.rows, self.dependence) for operator in (spec.lag, spec.filter))
        self.G, self.F = [Operator(self.rows)] * 2 if self.alone else moved
        durbin = durbin_of(self.dependence)
        self._sums = row_sums.under(spec.design, self.dependence)
        frame = spec.design.frame_for(table, durbin.matrices if durbin else None)
        self.frame = frame.replacing(lags).replacing(self._sums)
        if kind == "trend" and self._open_lag.depth:
            raise BayespatialError(
                'kind="trend" needs every lag of the response, and some are among the new rows. '
                'Use "reduced" or "conditional".'
            )
        if absorbed := spec.design.absorbed:
            absorbed.columns(self.frame)  # refuses new groups
            absorbed.warn_if_disconnected(
                "A prediction that joins groups of two sets is arbitrary.", self.frame
            )
        sentences = spec.design.extrapolated(self.frame)
        if kind != "trend":
            sentences += spec.noise.extrapolated(self._frame_of)
        for sentence in dict.fromkeys(sentences):
            warn(sentence)

    def _frame_of(self, design: Design) -> Frame:
        if self.frame is self.spec.design.frame:
            return design.frame
        if design not in self._frames:
            frame = design.frame_for(self.frame.data, self.frame.durbin)
            self._frames[design] = frame.replacing(self._sums)
        return self._frames[design]

    def stable(self, values: Values) -> Values:
        """The draws that stay stable. More units can raise the spectral radius of the weights."""
        kept = np.ones(n_draws(values), dtype=bool)
        for factor, fitted in zip(self.G.factors + self.F.factors, self.spec.autoregressions):
            if factor.weights is not fitted.weights:
                kept &= factor.is_stable(values)
        fact = f"With the new units the process is explosive in {1 - kept.mean():.1%} of the draws"
        if kept.mean() < 0.75:
            raise BayespatialError(
                f'{fact}. Build the weights as they were fitted, or predict with kind="trend".'
            )
        if not kept.all():
            warn(f"{fact}, which are left out. Those near them widen the intervals.")
        return take(values, kept)

    def trend(self, values: Values, rows: Positions = ALL) -> Array:
        """C b and the absorbed effects, draws by units."""
        spec, b = self.spec, self.spec.weights_on_columns(values)
        rows = np.arange(self.n)[rows]
        if self.n / 2 < len(rows) < self.n:  # picking the design's rows costs more than using all
            return self.trend(values)[:, rows]
        runs = blocks(len(rows), spec.design.ungrouped.size)
        parts = [spec.trend(values, b, as_slice(rows[run]), self.frame) for run in runs]
        out = parts[0] if len(parts) == 1 else np.hstack([np.empty((len(b), 0)), *parts])
        if NEW_GROUPS in values:
            columns = sp.hstack([sp.csr_array(block) for _, block in self._new_groups], "csr")
            out += values[NEW_GROUPS] @ columns[rows].T
        return out

    @cached_property
    def _new_groups(self) -> list[tuple[Block, Matrix]]:
        pairs = ((block, block.new_groups(self.frame)) for block in self.spec.design.blocks)
        return [(block, columns) for block, columns in pairs if columns is not None]

    def with_new_groups(
        self, values: Values, point: Values | None, rng: np.random.Generator
    ) -> Values:
        """With an effect for each group that was not fitted. An estimate's tau is its point's."""
        effects, draws = [], n_draws(values)
        for block, columns in self._new_groups:
            assert self.spec.main.tau is not None
            j = self.spec.main.tau.rows.index(f"tau[{block.penalty_names[0]}]")
            drawn = group_effects(
                (point or values)["tau"][:, j], draws, columns.shape[1] // block.copies, rng
            )
            if block.copies > 1:
                drawn = (values[MEMBER_WEIGHTS][:, :, None] * drawn[:, None]).reshape(draws, -1)
            effects.append(drawn)
        return values | {NEW_GROUPS: np.hstack(effects)} if effects else values

    def sides(self, values: Values, rows: Positions = ALL) -> Array:
        """What the multiplier acts on: the trend, less the lag of the response's origin."""
        if not self.spec.origin or not (members := self.G.within_period.members):
            return self.trend(values, rows)
        lags = np.array([member.sum(axis=1)[rows] for member in members]) * self.spec.origin
        return self.trend(values, rows) - self.spec.theta(values) @ lags

    def sd(self, values: Values, rows: Positions = ALL) -> Array:
        sd = self.spec.noise.sd(values, rows, self._frame_of)
        return sd / self._roots[rows] if self.spec.unseen and not self.alone else sd

    @cached_property
    def _roots(self) -> Array:
        """Of the precisions of imputed rows. A wanted one has brought its regressors."""
        assert self.spec.unseen is not None
        out = np.pad(self.spec.unseen.roots, (0, self.n - self.spec.n), constant_values=1.0)
        out[self.wanted] = 1.0
        return out

    @cached_property
    def open(self) -> Array:
        """The rows whose outcomes are not known."""
        unseen = self.spec.unseen.positions if self.spec.unseen and not self.alone else np.zeros(0)
        return np.r_[unseen, len(self.known) : self.n].astype(int)

    def controls(self, values: Values, rows: Positions = ALL) -> Array | float:
        return self.spec.controls(values, rows, self._frame_of)

    def spread(self, values: Values, innovations: Array) -> Array:
        """What innovations add to the outcomes."""
        return self.G.within_period.solve(values, self.F.solve(values, innovations))

    def noise(self, values: Values, rng: np.random.Generator) -> Array:
        standard = self.spec.noise.tails.draw(values, self.n, rng)
        return np.multiply(standard, self.sd(values), out=standard)

    @cached_property
    def _open_lag(self) -> Operator:
        """G on the outcomes that are not known. The trend holds the lags in time of the others."""
        return self.G.given_first(len(self.known))

    def solved(self, values: Values, sides: Array, is_replicate: bool = False) -> Array:
        """G^-1 sides. A replicate's lags in time take the place of those that the trend holds."""
        if not is_replicate:
            return self._open_lag.solve(values, sides)
        in_trend = self.G.carried(values, np.pad(self.known, (0, self.n - len(self.known))))
        return self.G.solve(values, sides - in_trend)

    def _outcomes(self, values: Values, innovations: Array, is_replicate: bool = False) -> Array:
        errors, sides = self.F.solve(values, innovations), self.sides(values)
        np.add(sides.T, errors.T, out=sides.T)  # in the order in which `sides` is laid out
        return self.solved(values, sides, is_replicate)

    def replicate(self, values: Values, rng: np.random.Generator) -> Array:
        """The seen outcomes drawn afresh, given the regressors, instruments and first periods."""
        z = self._outcomes(values, self.noise(values, rng) + self.controls(values), True)
        np.add(z, self.spec.exposure(self.frame), out=z)
        return self.spec.family.at(values, self.frame).observe(z, rng)[:, self.spec.seen]

    def reduced(self, values: Values, rng: np.random.Generator | None = None) -> Array:
        """S C b or, given a generator, a draw of the outcome if the regressors were set so."""
        if rng is None:
            return self.solved(values, self.sides(values))[:, as_slice(self.wanted)]
        innovations = self.noise(values, rng)
        if "control" in values:  # first-stage errors, which the regressors no longer reveal
            units = rng.integers(0, self.spec.n, innovations.shape)
            innovations += np.take_along_axis(np.asarray(self.spec.controls(values)), units, 1)
        return self._outcomes(values, innovations)[:, as_slice(self.wanted)]

    def reduced_draws(self, values: Values, rng: np.random.Generator | None) -> Array:
        """`reduced`, with blocks of draws side by side. Each has a generator of its own."""
        runs = list(blocks(n_draws(values), self.n, 2**21))
        generators = rng.spawn(len(runs)) if rng and len(runs) > 1 else [rng] * len(runs)
        out = np.empty((n_draws(values), len(self.wanted)), order="F")

        def fill(task: tuple[slice, np.random.Generator | None]) -> None:
            out[task[0]] = self.reduced(take(values, task[0]), task[1])

        list(tracked("Predicting", threaded(fill, zip(runs, generators)), len(runs)))
        return out

    def mean_reduced(self, values: Values) -> Array:
        """Over the draws. For known weights it is linear in them at each node."""
        size = n_draws(values)
        is_linear = not (self.G.is_learned or self.G.depth)
        found = list(self.G.multipliers(values)) if is_linear else []
        if not found or any(len(node.draws) < size for node in found):
            return self.reduced_draws(values, None).mean(axis=0)
        weights = np.array([node.weights for node in found]) / size
        sides = self.sides({name: np.tensordot(weights, x, 1) for name, x in values.items()})
        sides += np.outer(weights.sum(axis=1) - 1, self.spec.offset(self.frame))
        return sum(node.solve(side) for node, side in zip(found, sides))[self.wanted]  # type: ignore[index]

    @cached_property
    def _operator(self) -> Operator:
        return product(self.F, self._open_lag)

    @cached_property
    def _new_columns(self) -> tuple[Array, Sparse, Sparse, Array]:
        """The equations that hold a new outcome; those outcomes' places and entries in them; and
        each member of R times the fitted outcomes."""
        matrices, n = self._operator.by_columns, len(self.known)
        touched, y = (
            np.unique(matrices.pattern[self.open].indices),
            np.pad(self.known, (0, self.n - n)),
        )
        y[self.open] = 0.0
        known = matrices.column_sums(y[matrices.rows][None])[0][:, touched]
        pattern = matrices.pattern[self.open][:, touched].sorted_indices()
        return touched, pattern, matrices.values[np.isin(matrices.rows, self.open)], known

    @property
    def new_links(self) -> int:
        """How many numbers one draw of `conditional` holds."""
        each = 8 if self.spec.noise.is_normal else 16
        return (
            self.n
            if self.alone
            else each * self._new_columns[1].nnz + self.spec.n * self.spec.family.is_latent
        )

    def conditional(
        self, values: Values, rng: np.random.Generator, sweeps: int = GIBBS_SWEEPS
    ) -> tuple[Array, ...]:
        """The mean and a draw of the new units' outcomes, given the fitted units' ones.

        For a latent z its sd follows. That and the mean are given the other new units' z too.
        """
        is_latent = self.spec.family.is_latent
        if self.alone:
            mean = self.trend(values) + self.controls(values)
            more = [self.sd(values) + 0 * mean] if is_latent else []
            return mean, mean + self.noise(values, rng), *more
        touched, pattern, members, known = self._new_columns
        weights = self._operator.on_columns(values)
        gap = self.F.times(values, partial(self.sides, values), touched)
        gap += self.controls(values, touched)
        if is_latent:
            for member, weight in zip(self._operator.by_columns.members(), weights.T):
                gap -= weight[:, None] * (values["z"] @ member[: self.spec.n][:, touched])
        else:
            gap -= weights @ known
        sd = self.sd(values, touched)
        entries = weights @ members.T
        entries /= sd[:, pattern.indices] if sd.shape[1] > 1 else sd
        columns = _block_diagonal(pattern, entries)
        nu = np.repeat(values["nu"], len(touched)) if "nu" in values else None
        both = _solve_for_new(columns, gap / sd, nu, sweeps, rng)
        mean, draw = both.reshape(2, len(gap), -1)
        if not is_latent:
            wanted = np.searchsorted(self.open, self.wanted[np.isin(self.wanted, self.open)])
            return mean[:, as_slice(wanted)], draw[:, as_slice(wanted)]
        precision = columns.power(2).sum(axis=1).reshape(draw.shape)
        pull = columns @ (draw.ravel() @ columns - (gap / sd).ravel())
        return draw - pull.reshape(draw.shape) / precision, draw, precision**-0.5


def group_effects(tau: Array, draws: int, groups: int, rng: np.random.Generator) -> Array:
    """Draws by groups. They average 0, so that they move no estimate."""
    limits.check_dense(2 * draws * groups, "The new groups' effects", "Pass fewer rows or draws.")
    effects = tau[:, None] * rng.standard_normal((draws, groups))
    return effects - effects.mean(axis=0)


def _block_diagonal(pattern: Sparse, entries: Array) -> Sparse:
    """One copy of the pattern for each row of entries, so that many draws share one solve."""
    (height, width), copies = pattern.shape, np.arange(len(entries), dtype=np.int32)[:, None]
    indices = (pattern.indices + width * copies).ravel()
    starts = np.r_[0, (pattern.indptr[1:] + pattern.nnz * copies).ravel()]
    shape = (height * len(entries), width * len(entries))
    return sp.csr_array((entries.ravel(), indices, starts), shape=shape)


def _least_squares(columns: Sparse, targets: Array, copies: int) -> Array:
    """For two targets, each y that brings y @ columns nearest.

    New units are mostly tied to fitted ones, so a few sweeps over them find it.
    """
    from bayespatial.numerics.relaxation import least_squares

    is_large = columns.nnz > _FACTORISED
    found = least_squares(columns, targets, copies, _MOST_SWEEPS) if is_large else None
    return (sparse_lu(columns @ columns.T).solve(columns @ targets) if found is None else found).T


def _solve_for_new(
    columns: Sparse, gap: Array, nu: Array | None, sweeps: int, rng: np.random.Generator
) -> Array:
    """The mean and a draw of y, given that y @ columns - gap is standard noise.

    Least squares on a perturbed target is an exact normal draw. Student-t noise is a scale mixture
    of normals, so Gibbs sweeps over the scales do the same for it.
    """
    copies, gap = len(gap), gap.ravel()
    root = np.ones(len(gap))
    means: list[Array] = []
    for _ in range(1 if nu is None else sweeps):
        scaled = columns.copy() if means else columns
        if means:
            scaled.data *= root[scaled.indices]
        target = root * gap
        targets = np.c_[target, target + rng.standard_normal(len(gap))]
        mean, draw = _least_squares(scaled, targets, copies)
        means.append(mean)
        if nu is not None:
            root = np.sqrt(rng.chisquare(nu + 1) / (nu + (draw @ columns - gap) ** 2))
    return np.array([np.mean(means[_BURN_IN:] or means, axis=0), draw])


def in_blocks(
    method: Callable[..., Any], values: Values, n: int, *arguments: np.random.Generator | int
) -> list[Array]:
    """A method's arrays of draws by units, computed a few draws at a time."""
    total = n_draws(values)
    out: list[Array] = []
    runs = list(blocks(total, n))
    for draws in tracked("Predicting", runs, len(runs)):
        parts = method(take(values, draws), *arguments)
        parts = parts if isinstance(parts, tuple) else (parts,)
        out = out or [np.empty((total, part.shape[1])) for part in parts]
        for whole, part in zip(out, parts):
            whole[draws] = part
    return out


def conditional_predictions(
    sample: PredictionSample, values: Values, rng: np.random.Generator, noise: bool
) -> tuple[Array, ...]:
    """A fitted unit is conditioned on the other fitted ones, and new units on them all."""
    fitted, parts = ~np.isin(sample.wanted, sample.open), []
    if fitted.any():
        given = SeenConditionals if sample.spec.unseen else conditionals_of
        parts.append(given(sample.spec, values).predictions(sample.wanted[fitted], rng))
    if not fitted.all():
        # An interval for the mean would show the noise that few sweeps leave in it.
        sweeps = GIBBS_SWEEPS * (1 if noise else 6)
        parts.append(tuple(in_blocks(sample.conditional, values, sample.new_links, rng, sweeps)))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.argsort(~fitted, kind="stable"))
    return tuple(np.hstack(pair)[:, order] for pair in zip(*parts))
