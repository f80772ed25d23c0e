"""y is the category between whose cut points z lies. The first cut point is 0."""

from collections.abc import Iterator
from copy import copy
from itertools import pairwise
from types import ModuleType
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.base.errors import BayespatialError, listing, suggestion
from bayespatial.families import binary
from bayespatial.families.base import WORTH, Sites, whole_numbers
from bayespatial.families.truncated import Truncated, log_normal
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

_MOST_CATEGORIES, _FEW_ROWS = 20, 5


class Ordered(Truncated):
    """y holds scores: the whole numbers themselves, or the codes of an ordered category."""

    name, sigma, rows_per_effect = "ordered", 1.0, binary.ROWS_PER_EFFECT
    needs_level = is_whole = has_unit_noise = True
    dtype: pd.CategoricalDtype | None = None  # of the response, unless it is numbers
    scores: Array
    worth: Array  # of each category, in what is expected or observed
    labels: list[str]
    cuts: list[Array | float]  # between the categories

    def learn(self, frame: Frame, response: Expression) -> None:
        self.scores, label = np.unique(self.read(frame, response)), response.label
        self.worth, levels = self.scores, self.typed(self.scores)
        if isinstance(values := frame.value(response), pd.Series):
            self.dtype, levels = values.dtype, values.cat.categories[levels]
        self.labels = [str(level) for level in levels]
        if len(self.scores) == 2:
            raise BayespatialError(f'{label} has only two values. Pass family="probit".')
        if len(self.scores) > _MOST_CATEGORIES:
            raise BayespatialError(
                f'{label} has {len(self.scores)} values, and family="ordered" takes up to '
                f"{_MOST_CATEGORIES}. Merge some, or use a family for counts or the normal one."
            )

    def read(self, frame: Frame, response: Expression) -> Array:
        if not isinstance(values := frame.value(response), pd.Series):
            return whole_numbers(frame, response, "Number the categories 1, 2, 3 and so on.")
        if not (isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered):
            raise BayespatialError(
                f"The values of {response.label} ({listing(map(repr, values.unique()), 5)}) have "
                "no order. Give them one with pandas.Categorical(values, categories=[lowest, ..., "
                "highest], ordered=True), or number them."
            )
        return values.cat.codes.to_numpy(float)

    def as_column(self, y: Array) -> Array | pd.Categorical:
        codes = self.typed(y)
        return codes if self.dtype is None else pd.Categorical.from_codes(codes, dtype=self.dtype)

    def indicator(self, category: str) -> Array:
        if category not in self.labels:
            raise BayespatialError(
                f"The response has no category {category!r}. {suggestion(category, self.labels)}"
            )
        return 1.0 * (np.array(self.labels) == category)

    def _places(self, y: Array) -> Array:
        return np.searchsorted(self.scores, y)

    def _counts(self, y: Array) -> Array:
        return np.bincount(self._places(y), minlength=len(self.scores))

    def _marginal_cuts(self, y: Array) -> Array:
        counts = np.maximum(self._counts(y), 0.5)  # simulated data may lack a category
        return ndtri(counts.cumsum()[:-1] / counts.sum())

    def chosen(self, priors: PriorChooser, y: Array) -> list[Parameter]:
        """A gap is the width of a middle category, so the cut points cannot cross."""
        defaults = dict.fromkeys(self.labels[1:-1], Prior("Exponential", 0.5))
        gaps = np.diff(self._marginal_cuts(y))
        self.cuts = [0.0, *gaps.cumsum()]
        return [priors.vector("gap", "category", defaults, gaps, bounds=POSITIVE)]

    def at(self, values: Values, frame: Frame, rows: Positions = ALL) -> Self:
        out = copy(self)
        out.worth = values[WORTH][0] if WORTH in values else self.scores
        ends = values["gap"].cumsum(axis=-1)
        out.cuts = [0.0, *(ends[..., j, None] for j in range(len(self.scores) - 2))]
        return out

    def derived(self, values: Values, level: Array) -> dict[str, Array]:
        """The cut points of the same model without an intercept."""
        cuts = np.c_[np.zeros(len(level)), values["gap"].cumsum(axis=1)] - level[:, None]
        return {f"cut[{a}|{b}]": cut for (a, b), cut in zip(pairwise(self.labels), cuts.T)}

    def described(self, frame: Frame, response: Expression) -> str:
        scores = f", scored {listing(f'{x:g}' for x in self.scores)}" * (self.dtype is not None)
        return f"ordered probit, for {' < '.join(self.labels)}{scores}"

    def mean_of(self, label: str) -> str:
        return f"the expected score of {label}"

    def doubts(self, y: Array, label: str) -> Iterator[str]:
        if rare := [name for name, n in zip(self.labels, self._counts(y)) if n < _FEW_ROWS]:
            yield (
                f"Fewer than {_FEW_ROWS} rows have {label} at {listing(rare)}, so the priors of "
                "those cut points matter. Consider merging them with the next category."
            )

    def sites(self, y: Array) -> Sites:
        """Only in the outer categories can z run off."""
        return Sites(1.0 * (y == self.scores[-1]) - (y == self.scores[0]), y)

    def is_discrete(self, y: Array) -> Array:
        return np.ones(len(y), dtype=bool)

    def bounds(self, y: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        low, high = 0 * y - np.inf, 0 * y + np.inf
        for cut, above in zip(self.cuts, self.scores[1:]):
            low = xp.where(y >= above, cut, low)
        for cut, above in zip(self.cuts[::-1], self.scores[:0:-1]):
            high = xp.where(y < above, cut, high)
        return low, high

    def moments(self, y: Array, exposure: Array) -> tuple[float, float]:
        return -float(self._marginal_cuts(y)[0]), 1.0

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return self.worth[sum(z > cut for cut in self.cuts)]

    def _steps(self, mean: Array, sd: Array) -> Iterator[tuple[float, Array]]:
        """By how much the score rises at each cut point, and how many sds z is above that."""
        pairs = zip(np.diff(self.worth), self.cuts)
        return ((rise, (mean - cut) / sd) for rise, cut in pairs if rise)

    def expected(self, mean: Array, sd: Array) -> Array:
        return self.worth[0] + sum(rise * ndtr(x) for rise, x in self._steps(mean, sd))

    def slope(self, mean: Array, sd: Array) -> Array:
        return sum(rise * np.exp(log_normal(x)) for rise, x in self._steps(mean, sd)) / sd

    def statistics(self, y: Array) -> dict[str, Array]:
        pairs = zip(self.labels, self.scores)
        return {f"share of {name}": (y == score).mean(axis=1) for name, score in pairs}
