"""The methods that every fit of a System has."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from bayespatial.base import limits
from bayespatial.base.arithmetic import explained
from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.checks import check_choice, check_count, check_flag, check_text, names_in
from bayespatial.base.encoding import State, encode
from bayespatial.base.errors import (
    BayespatialError,
    IdentificationWarning,
    listing,
    suggestion,
    warn,
)
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.base.summaries import Labels, normal_table, summarize
from bayespatial.diagnostics.residuals import Residual
from bayespatial.equation.table import complete_rows, identified, used_columns
from bayespatial.impacts.averages import impact_rows
from bayespatial.results.result import Result
from bayespatial.results.storage import fingerprint
from bayespatial.system.equation import feed_back, mentions, slope_columns
from bayespatial.system.reference.density_test import equal_densities
from bayespatial.system.reference.moments import strength_table
from bayespatial.system.results import taxonomy
from bayespatial.system.spec import SystemSpec
from bayespatial.tables.kinds import Table, plain, plain_table
from bayespatial.tables.names import find_column, is_level
from bayespatial.terms.block import Level
from bayespatial.terms.coefficients import effect_columns
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, is_numeric
from bayespatial.terms.variables import impact_variables

Form: TypeAlias = Literal["reduced", "structural"]


class SystemFit(Result):
    """Tables have the columns estimate, sd, lower and upper. Labels read "equation: term".

    A subclass gives `_designs`, and `_apply`, which turns columns of one into draws by rows. In a
    reference estimate, the first draw is the estimate itself.
    """

    spec: SystemSpec
    _has_point: bool
    _designs: list[Design]

    def __init__(self, spec: SystemSpec) -> None:
        self.spec, self._equations = spec, spec.equations

    def _apply(self, j: int, columns: Array) -> Array:
        raise NotImplementedError

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        raise BayespatialError(f"{self.method!r} has constant coefficients, so no derivatives.")

    def _slope(self, j: int, variable: Expression) -> Array:
        """Of an equation's right-hand side."""
        design = self._designs[j]
        return self._apply(j, slope_columns(design, design.frame, variable))

    def _table(self, values: Array, index: Labels, prob: float) -> pd.DataFrame:
        if not self._has_point:
            return summarize(values, index, prob)
        return normal_table(values[0], values[1:].std(axis=0, ddof=1), index, prob)

    def _ratio_table(self, values: Array, index: Labels, prob: float, plain: Array) -> pd.DataFrame:
        """For what (I - Lambda)^-1 multiplies, whose distribution may have no mean.

        A column that is its `plain` one was not changed by that, and keeps the interval it has.
        """
        if not self._has_point:
            return summarize(values, index, prob, moments=False)
        table = summarize(values[1:], index, prob, values[0], moments=False)
        is_plain = np.abs(values - plain).max(axis=0) <= 1e-9 * values.std(axis=0)
        table.loc[is_plain] = self._table(values, index, prob).loc[is_plain].to_numpy()
        return table

    def _term(self, label: str) -> tuple[int, str]:
        equations = enumerate(self._equations)
        known = {f"{e.name}: {term}": (j, term) for j, e in equations for term in e.terms}
        packed = {name.replace(": ", ":", 1): value for name, value in known.items()}
        if not isinstance(label, str) or label not in (known | packed):
            raise BayespatialError(
                f'The system has no coefficient {label!r}; a label reads "equation: term". '
                f"{suggestion(label, known)}"
            )
        return (known | packed)[label]

    def _moderator(self, j: int, name: str | None) -> Expression:
        check_text("over= or derivative", name)
        blocks = self._equations[j].design.smooths
        known = {e.label: e for b in blocks if b.function != "re" for e in b.moderators}
        if name is None and len(known) == 1:
            return next(iter(known.values()))
        if name not in known:
            hint = suggestion(name, known) if known else "It has none."
            raise BayespatialError(
                f"Name a continuous moderator of equation {self._equations[j].name!r}. {hint}"
            )
        return known[name]

    def _row_draws(self, term: str, derivative: str | None = None) -> Array:
        j, name = self._term(term)
        if derivative is None:
            return self._apply(j, effect_columns(self._designs[j], name))
        return self._derivative(j, name, self._moderator(j, derivative))

    def coefficients(
        self, term: str, *, derivative: str | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient at each row of the data.

        Parameters
        ----------
        term
            Its label, as "equation: term".
        derivative
            A continuous moderator, for the coefficient's derivative in it.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By row: estimate, sd, lower and upper.

        Examples
        --------
        >>> gmm.coefficients("growth: fdi")[["estimate"]].head(3).round(2)
           estimate
        0      0.50
        1      0.89
        2      0.94
        """
        return self._table(self._row_draws(term, derivative), self.spec.data.index, prob)

    def _links(self, frames: list[Frame] | None = None) -> Array:
        """Lambda, as draws by rows by equations by equations."""
        responses = [equation.response for equation in self._equations]
        frames = frames or [design.frame for design in self._designs]
        shape = self._apply(0, self._designs[0].columns(frames[0])).shape + (len(responses),) * 2
        limits.check_dense(3.0 * np.prod(shape), "The feedback between equations", "Fit fewer.")
        out = np.zeros(shape)
        for j, (equation, design) in enumerate(zip(self._equations, self._designs)):
            for variable, link in zip(equation.endogenous, equation.links(design, frames[j])):
                if variable in responses:
                    own = self._apply(j, link) + self._new_groups(j, frames[j], variable)
                    out[..., j, responses.index(variable)] = own
        return out

    def _right_hand_sides(self, frames: list[Frame]) -> Array:
        pairs = enumerate(zip(self._designs, frames))
        sides = [self._apply(j, d.columns(f)) + self._new_groups(j, f) for j, (d, f) in pairs]
        return np.stack(sides, axis=-1)

    def _new_groups(
        self, j: int, frame: Frame, variable: Expression | None = None
    ) -> Array | float:
        """What groups that were not fitted add to a right-hand side, or to its slope."""
        return 0.0

    def _frames(self, data: pd.DataFrame) -> list[Frame]:
        return [design.frame_for(data) for design in self._designs]

    def _variables(self) -> dict[str, Expression | Level]:
        """What has an impact: all but the responses and the grouping variables."""
        designs = self._variable_designs()
        held = [(e, d) for d in designs for block in d.blocks for e in block.expressions]
        responses = [equation.response for equation in self._equations]
        numeric = [
            e for e, d in held if is_numeric(d.frame.value(e)) and not mentions(e, responses)
        ]
        levels = [level for d in designs for block in d.blocks for level in block.levels()]
        return impact_variables(numeric, designs[0].frame, levels)

    def _variable_designs(self) -> list[Design]:
        return self._designs

    def _level_effects(self, level: Level) -> tuple[Array, Array]:
        """Moving every row from the reference level to this one, with its errors as they are."""
        observed, ends = self._right_hand_sides(self._frames(self.spec.data)), []
        for frames in map(list, zip(*(level.frames(design.frame) for design in self._designs))):
            shift = self._right_hand_sides(frames) - observed
            ends.append(np.array([shift, feed_back(self._links(frames), shift)]))
        direct, total = ends[0] - ends[1]
        return direct, total

    @cached_property
    @explained()
    def _impacts(self) -> tuple[list[str], Array, float]:
        """Labels, draws by labels by effects, and how often det(I - Lambda) changes its sign."""
        variables, links = self._variables(), self._links()
        operator = np.eye(len(self._equations)) - links
        positive = (np.linalg.det(operator) > 0).mean(axis=1)
        crossing = float(np.mean(positive != np.round(np.median(positive))))
        multiplier = np.linalg.inv(operator)
        out = np.empty((len(links), len(self._equations), len(variables), 3))
        for k, variable in enumerate(variables.values()):
            if isinstance(variable, Level):
                direct, total = self._level_effects(variable)
            else:
                direct = np.stack([self._slope(j, variable) for j in range(out.shape[1])], axis=-1)
                total = np.einsum("snjk,snk->snj", multiplier, direct)
            direct, total = direct.mean(axis=1), total.mean(axis=1)
            out[:, :, k] = np.stack([direct, total - direct, total], axis=-1)
        labels = [f"{equation.name}: {name}" for equation in self._equations for name in variables]
        return labels, out.reshape(len(out), -1, 3), crossing

    def impacts(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each variable's average impact on each response, through the inverse of I - Lambda.

        "direct" holds the other responses still, and "indirect" is the feedback through them. A
        ratio need not have a mean, so a posterior's estimates are medians, and any fit's sd is half
        the width of the central 68%.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By "equation: variable" and effect: estimate, sd, lower and upper.

        Examples
        --------
        >>> gmm.impacts().loc["growth: schooling", ["estimate"]].round(2)
                  estimate
        effect
        direct        0.00
        indirect      0.79
        total         0.79
        """
        labels, values, crossing = self._impacts
        if crossing > 0.025:
            warn(
                f"det(I - Lambda) changes its sign in {crossing:.0%} of the draws, at one row or "
                "more. The data do not bound the feedback, so indirect and total impacts are "
                "unreliable.",
                IdentificationWarning,
            )
        direct = np.repeat(values[..., 0], 3, axis=1)
        return self._ratio_table(values.reshape(direct.shape), impact_rows(labels), prob, direct)

    def predict(
        self, new: Table | None = None, kind: Form = "reduced", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Expected responses, without the errors' own spread.

        Parameters
        ----------
        new
            A table of other rows; by default the fitted ones. A `LocalEstimate` takes none.
        kind
            "reduced" solves the system from the exogenous variables. "structural" is each
            right-hand side at the observed values of the other responses.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By equation and row: estimate, sd, lower and upper.

        Examples
        --------
        >>> new = pd.DataFrame({"saving": [1.0], "schooling": [0.0], "corruption": [0.5]})
        >>> system_fit.predict(new)[["estimate"]].round(1)
                    estimate
        equation
        growth   0       1.2
        fdi      0       0.4
        """
        check_choice("kind", kind, ["reduced", "structural"])
        return self._by_row(
            self.spec.data if new is None else self._new_rows(new, kind), kind, prob
        )

    def residuals(
        self, kind: Form | Residual = "structural", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Each response less what `predict` gives, by equation and row.

        Parameters
        ----------
        kind
            "structural" gives each equation's own errors, and "reduced" those of the solved system.
            A Model calls them "filtered" and "raw", and so may you.
        prob
            Of the intervals.

        Returns
        -------
        pandas.DataFrame
            With the columns estimate, sd, lower and upper.

        Examples
        --------
        >>> gmm.residuals()["estimate"].groupby("equation").std().round(2)
        equation
        fdi       0.46
        growth    0.43
        Name: estimate, dtype: float64
        """
        check_choice("kind", kind, ["structural", "reduced", "filtered", "raw"])
        table = self._by_row(
            self.spec.data, "reduced" if kind in ("reduced", "raw") else "structural", prob
        )
        y, ends = np.concatenate([e.y for e in self._equations]), ["estimate", "upper", "lower"]
        table[["estimate", "lower", "upper"]] = y[:, None] - table[ends].to_numpy()
        return table

    def _by_row(self, data: pd.DataFrame, kind: Form, prob: float) -> pd.DataFrame:
        frames = self._frames(data)
        sides = self._right_hand_sides(frames)
        if kind == "reduced":
            y = np.column_stack([frames[0].numbers(e.response) for e in self._equations])
            solved = y + feed_back(self._links(frames), sides - y)
        tables = {
            e.name: self._ratio_table(solved[..., j], data.index, prob, sides[..., j])
            if kind == "reduced"
            else self._table(sides[..., j], data.index, prob)
            for j, e in enumerate(self._equations)
        }
        return pd.concat(tables, names=["equation"])

    def _new_rows(self, new: Table, kind: str) -> pd.DataFrame:
        fitted, new = self.spec.data, identified(new, None)
        formulas = [e.formula for e in self._equations] + [*filter(None, [self.spec.varying])]
        responses = [c for e in self._equations for c in e.response.columns]
        needed = [c for f in formulas for c in replace(f, response=None).columns]
        # Any value will do for a response that cancels, as all do in the reduced form.
        spare = {c for c in responses if kind == "reduced" or c not in needed}
        new = new.assign(**{c: fitted[c].iloc[0] for c in spare})
        data = complete_rows(used_columns(new, [*needed, *responses]), "raise")
        pairs = zip(self._designs, self._frames(data))
        for sentence in dict.fromkeys(s for d, frame in pairs for s in d.extrapolated(frame)):
            warn(sentence)
        return data

    def instrument_strength(self) -> pd.DataFrame:
        """Weak-instrument statistics of each equation, with its coefficients held constant.

        Returns
        -------
        pandas.DataFrame
            The table of `System.instrument_strength`.

        Examples
        --------
        >>> system_fit.instrument_strength()[["F", "robust_F"]].round()
                         F  robust_F
        growth: fdi  919.0     913.0
        fdi: growth  438.0     491.0
        """
        return strength_table(self.spec)

    def _with_strength(self, summary: pd.DataFrame) -> pd.DataFrame:
        statistics = {}
        for label, row in self.instrument_strength().iterrows():
            equation, term = str(label).split(": ", 1)
            statistics[f"{equation}: first-stage F[{term}]"] = row["F"]
            statistics[f"{equation}: Cragg-Donald F"] = row["cragg_donald_F"]
        extra = pd.DataFrame({"estimate": pd.Series(statistics, dtype=float)})
        return pd.concat([summary, extra]) if statistics else summary

    def _pair(self, pair: Sequence[str] | None) -> list[int]:
        names = [equation.name for equation in self._equations]
        pair = names[::-1] if pair is None else names_in("pair", pair)
        if len(set(pair)) != 2 or len(pair) != 2:
            raise BayespatialError(
                f"A taxonomy is of two equations. Name them as pair=, from {listing(names)}."
            )
        for name in (name for name in pair if name not in names):
            raise BayespatialError(
                f"The system has no equation {name!r}. {suggestion(name, names)}"
            )
        return [names.index(name) for name in pair]

    def taxonomy(
        self,
        by: str | None = None,
        *,
        rule: Literal["paper", "probability"] | None = None,
        rope: float | Sequence[float] | None = None,
        pair: Sequence[str] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each group's kind of relationship between two responses, in the paper's nine cells.

        The cells are by whether each response's effect on the other is positive, negative or zero
        (McCloud, Delgado and Kumbhakar 2017, Table 1).

        Parameters
        ----------
        by
            The column of the groups; by default each row is one.
        rule
            With "paper", a cell is True if half or more of the group's rows have each effect's
            sign, where zero means that the interval holds 0. So a group may be in several or in
            none. With "probability", which only a posterior takes and is its default, a cell holds
            the probability of the group's average effects.
        rope
            Under "probability", zero means within this of it: one number, or one for the effect of
            each of `pair`. By default it is 0.05 sds of one response for an sd of the other.
        pair
            The names of the two equations; by default, of a system of two, the second and then the
            first.
        prob
            The probability of the intervals in the paper's rule.

        Returns
        -------
        pandas.DataFrame
            By group: a column for each cell, and `kind`, which follows the paper's rule in both.

        Examples
        --------
        >>> system_fit.taxonomy("region")["kind"].to_dict()
        {'north': 'symbiosis', 'south': 'symbiosis'}
        """
        rule = ("paper" if self._has_point else "probability") if rule is None else rule
        check_choice("rule", rule, ["paper"] + ["probability"] * (not self._has_point))
        if rule == "paper" and rope is not None:
            raise BayespatialError('rope= is for a posterior\'s rule="probability".')
        (levels, codes), positions = self.spec.groups(by), self._pair(pair)
        first, second = (self._equations[j] for j in positions)
        effects = [self._slope(j, e.response) for j, e in zip(positions[::-1], (first, second))]
        tables = [self._table(effect, None, prob) for effect in effects]
        intervals = [(t["lower"].to_numpy(), t["upper"].to_numpy()) for t in tables]
        members = taxonomy.by_majority(intervals, codes)
        names = taxonomy.kind_names(first.name, second.name)
        if rule == "paper":
            table = pd.DataFrame(members, levels, names)
            note = f"zero: the {100 * prob:g}% interval holds 0"
        else:
            ratio = second.y.std() / first.y.std()
            reach = _rope(taxonomy.ROPE * np.array([ratio, 1 / ratio]) if rope is None else rope)
            shares = taxonomy.probabilities([_means(effect, codes) for effect in effects], reach)
            table = pd.DataFrame(shares, levels, names)
            sides = ((second, first), (first, second))
            labels = [f"{a.name}: {b.response.label}" for a, b in sides]
            table.attrs["rope"] = dict(zip(labels, reach.tolist()))
            note = "rope: " + ", ".join(f"{name} \u00b1{r:.3g}" for name, r in zip(labels, reach))
        table.insert(0, "kind", ["; ".join(np.array(names)[row]) or "none" for row in members])
        return table.rename_axis(columns=note)

    def taxonomy_counts(
        self, by: str | None = None, *, pair: Sequence[str] | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The paper's Table 1: how many groups are in each cell, and how many in that one alone.

        Parameters
        ----------
        by, pair, prob
            As in `taxonomy`, under `rule="paper"`.

        Returns
        -------
        pandas.DataFrame
            By kind, with those counts as the columns groups and distinct.

        Examples
        --------
        >>> system_fit.taxonomy_counts("region").head(3)
                                    groups  distinct
        kind
        symbiosis                        2         2
        fdi-antagonistic symbiosis       0         0
        fdi-commensalism                 0         0
        """
        members = self.taxonomy(by, rule="paper", pair=pair, prob=prob).iloc[:, 1:]
        distinct = members[members.sum(axis=1) == 1]
        counts = {"groups": members.sum(), "distinct": distinct.sum()}
        return pd.DataFrame(counts).rename_axis("kind")

    def contrast(
        self, term: str, by: str, *, derivative: str | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Each group's average coefficient, and the difference between every two groups.

        Parameters
        ----------
        term, derivative, prob
            As in `coefficients`.
        by
            The column of the groups, of which there may be 50.

        Returns
        -------
        pandas.DataFrame
            By group and then by pair: estimate, sd, lower and upper. A posterior adds p_positive,
            the probability of a value above 0.

        Examples
        --------
        >>> gmm.contrast("growth: fdi", "region")[["estimate"]].round(2)
                                             estimate
        region = north                           0.60
        region = south                           0.62
        (region = south) - (region = north)      0.02
        """
        levels, codes = self.spec.groups(by)
        if len(levels) > 50:
            raise BayespatialError(
                f"{by} has {len(levels):,} groups, and a contrast takes up to 50."
            )
        means = _means(self._row_draws(term, derivative), codes)
        pairs = list(combinations(range(len(levels)), 2))
        values = np.column_stack([means, *(means[:, b] - means[:, a] for a, b in pairs)])
        labels = [f"{by} = {level}" for level in levels]
        labels += [f"({labels[b]}) - ({labels[a]})" for a, b in pairs]
        # A constant coefficient's differences are rounding errors, which have no sign.
        values[np.abs(values) < 1e-12 * np.abs(means).max(axis=1, keepdims=True)] = 0.0
        table = self._table(values, labels, prob)
        return table if self._has_point else table.assign(p_positive=(values > 0).mean(axis=0))

    def density_test(
        self,
        term: str,
        by: str,
        *,
        derivative: str | None = None,
        cluster: str | None = None,
        replications: int = 999,
        seed: int | None = None,
    ) -> pd.Series:
        """Li, Maasoumi and Racine's test that two groups' estimates have one density.

        As in the paper, it takes the estimates for data, so it ignores their error: `contrast` does
        not.

        Parameters
        ----------
        term, derivative
            As in `coefficients`.
        by
            A column with two groups.
        cluster
            A column of units, whose rows are kept together under the null.
        replications, seed
            How often the groups are dealt out again, and the seed of that.

        Returns
        -------
        pandas.Series
            statistic, p_value and the kernel's bandwidth.

        Examples
        --------
        >>> gmm.density_test("growth: fdi", "region", seed=1).round(2)
        statistic   -0.26
        p_value      0.58
        bandwidth    0.07
        dtype: float64
        """
        check_count("replications", replications, 19)
        (levels, codes), clusters = self.spec.groups(by), self.spec.groups(cluster)[1]
        if len(levels) != 2 or np.bincount(codes).min() < 2:
            raise BayespatialError(
                f"The test compares two groups of several rows; {by} has {listing(levels)}."
            )
        if len(np.unique(2 * clusters + codes)) != len(np.unique(clusters)):
            raise BayespatialError(f"{by} changes within {cluster}, so that cannot be the cluster.")
        values = self.coefficients(term, derivative=derivative)["estimate"].to_numpy()
        if not np.ptp(values) > 1e-10 * np.abs(values).max():
            raise BayespatialError(f"{term} is the same in every row, so it has no density.")
        found = equal_densities(values, codes == 0, replications, seed, clusters)
        return pd.Series(found, ["statistic", "p_value", "bandwidth"])

    def plot_coefficients(
        self, term: str, *, derivative: str | None = None, prob: float = 0.95, ax: OnAxes = None
    ) -> Axes:
        """The 45-degree plot: each row's estimate against itself, between its interval's ends.

        Parameters
        ----------
        term, derivative, prob
            As in `coefficients`.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = system_fit.plot_coefficients("growth: fdi")
        """
        from bayespatial.system.plots import plot_diagonal

        table = self.coefficients(term, derivative=derivative, prob=prob)
        return plot_diagonal(table, _label(term, derivative), prob, ax)

    def _samples(self, term: str, by: str | None, derivative: str | None) -> dict[str, Array]:
        values = self.coefficients(term, derivative=derivative)["estimate"].to_numpy()
        if by is None:
            return {"all rows": values}
        levels, codes = self.spec.groups(by)
        return {f"{by} = {level}": values[codes == j] for j, level in enumerate(levels)}

    def plot_density(
        self, term: str, by: str | None = None, *, derivative: str | None = None, ax: OnAxes = None
    ) -> Axes:
        """Draw the density of the rows' estimates in each group.

        Parameters
        ----------
        term, derivative
            As in `coefficients`.
        by
            The column of the groups; by default all the rows are one.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = system_fit.plot_density("growth: fdi", by="region")
        """
        from bayespatial.system.plots import plot_densities

        return plot_densities(self._samples(term, by, derivative), _label(term, derivative), ax)

    def plot_box(
        self,
        term: str,
        by: str | None = None,
        *,
        derivative: str | None = None,
        quartiles: bool = False,
        ax: OnAxes = None,
    ) -> Axes:
        """Draw box plots of the rows' estimates by group.

        Parameters
        ----------
        term, by, derivative, ax
            As in `plot_density`.
        quartiles
            Whether to draw a box within each quartile of each group.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = system_fit.plot_box("growth: fdi", by="region", quartiles=True)
        """
        from bayespatial.system.plots import plot_boxes

        samples = self._samples(term, by, derivative)
        return plot_boxes(samples, _label(term, derivative), check_flag("quartiles", quartiles), ax)


def _means(values: Array, codes: Array) -> Array:
    shares = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    return (shares @ values.T).T


def _rope(given: ArrayLike) -> Array:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (2,)) or not (values >= 0).all():
        raise BayespatialError(
            f"rope={given!r} must be a number that is 0 or more, or two of them."
        )
    return np.broadcast_to(values, 2).astype(float)


def system_state(spec: SystemSpec) -> State:
    used = {find_column(spec.table, c) for c in spec.data if not is_level(spec.table, c)}
    kept = [c in used or _can_save(values) for c, values in spec.table.items()]
    return {
        "arguments": spec.arguments,
        "table": plain_table(spec.table.loc[:, kept]),
        "priors": {name: prior._to_state() for name, prior in spec.given_priors.items()},
        "fingerprint": system_fingerprint(spec),
    }


def system_fingerprint(spec: SystemSpec) -> Array:
    return fingerprint(np.hstack([e.design.matrix(slice(200)) for e in spec.equations]))


def _can_save(values: pd.Series) -> bool:
    """Columns beyond the model's are kept for by=, unless they hold objects such as shapes."""
    try:
        encode(plain(values), [])
    except BayespatialError:
        return False
    return True


def _label(term: str, derivative: str | None) -> str:
    return term if derivative is None else f"slope of {term} in {derivative}"
