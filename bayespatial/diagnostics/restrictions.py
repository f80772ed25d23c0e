"""Linear restrictions, read from text such as "x + 2 W(x) = 1", and their Wald test."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing, suggestion
from bayespatial.gaussian.covariance import wald

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_LABEL_ENDS = r"(?=\s*($|[-+*/=,)<>!]))"
_DEEPEST = 50  # brackets within brackets
_SINGULAR = 1e-10  # an eigenvalue of correlations


class Restriction(NamedTuple):
    """weights @ parameters = value."""

    text: str
    weights: Array
    value: float


def _pattern(label: str) -> re.Pattern[str]:
    """The label, with any spacing around its punctuation, unless that would read as arithmetic."""
    pieces = re.findall(r"\w+(?:\s+\w+)*|\S", label)
    if re.search(r"[-+*/=,]", re.sub(r"\(.*\)|\[.*\]", "", label)):
        pieces = [label]
    return re.compile(r"\s*".join(map(re.escape, pieces)) + _LABEL_ENDS)


class _Parser:
    """Each part is read as an array: a weight for each label, and then a constant."""

    def __init__(self, text: str, labels: Sequence[str]) -> None:
        self.text, self.labels, self.at, self.depth = text, labels, 0, 0

    def restrictions(self) -> list[Restriction]:
        found = []
        while True:
            start, sides = self.at, [self._sum()]
            while self._takes("==") or self._takes("="):
                sides.append(self._sum())
            text = self.text[start : self.at].strip()
            gaps = [left - right for left, right in pairwise(sides)] or sides
            found += [Restriction(text, gap[:-1], -gap[-1]) for gap in gaps]
            if not self._rest:
                return found
            if self._rest[0] in "<>!":
                self._refuse("A Wald test takes equalities only.")
            if not self._takes(","):
                self._refuse(f"A comma or an operator is missing before {self._rest!r}.")

    @property
    def _rest(self) -> str:
        return self.text[self.at :].lstrip()

    def _takes(self, sign: str) -> bool:
        if is_next := self._rest.startswith(sign):
            self.at = len(self.text) - len(self._rest) + len(sign)
        return is_next

    def _refuse(self, why: str) -> NoReturn:
        raise BayespatialError(f"Cannot test {self.text!r}. {why}")

    def _sum(self) -> Array:
        total = self._product()
        while self._rest[:1] in ("+", "-"):
            total = total + self._product()
        return total

    def _product(self) -> Array:
        value = self._factor()
        while True:
            if self._takes("/"):
                divisor = self._factor()
                self._check_linear(divisor)
                if not divisor[-1]:
                    self._refuse("It divides by 0.")
                value = value / divisor[-1]
            elif self._takes("*") or (not value[:-1].any() and self._label() is not None):
                number, other = sorted([value, self._factor()], key=lambda v: bool(v[:-1].any()))
                self._check_linear(number)
                value = number[-1] * other
            else:
                return value

    def _check_linear(self, number: Array) -> None:
        if number[:-1].any():
            self._refuse(
                "It is not linear: a parameter can be multiplied or divided by a number only. "
                "An interaction goes by its label in the summary, such as x:z."
            )

    def _label(self) -> tuple[int, str] | None:
        """The position of the label that comes next, and its text. The longest wins."""
        rest = self._rest
        if (quoted := re.match(r"`([^`]*)`", rest)) and quoted[1] in self.labels:
            return self.labels.index(quoted[1]), quoted[0]
        matches = [
            (len(match[0]), match[0] == label, j)
            for j, label in enumerate(self.labels)
            if label[:1] == rest[:1] and (match := _pattern(label).match(rest))
        ]
        return (max(matches)[2], rest[: max(matches)[0]]) if matches else None

    def _factor(self) -> Array:
        value, sign = np.zeros(len(self.labels) + 1), 1.0
        while (is_minus := self._takes("-")) or self._takes("+"):
            sign = -sign if is_minus else sign
        if label := self._label():
            self._takes(label[1])
            value[label[0]] = 1.0
        elif number := _NUMBER.match(self._rest):
            self._takes(number[0])
            value[-1] = float(number[0])
            if np.isinf(value[-1]):
                self._refuse(f"{number[0]} is too large a number.")
        elif self._takes("("):
            self.depth += 1
            if self.depth > _DEEPEST:
                self._refuse("Its brackets are nested too deeply.")
            value = self._sum()
            self.depth -= 1
            if not self._takes(")"):
                self._refuse("A bracket is not closed.")
        else:
            self._refuse_unknown()
        return sign * value

    def _refuse_unknown(self) -> NoReturn:
        rest, depth, name = self._rest, 0, ""
        if rest.startswith("*"):
            self._refuse("It is not linear: it has a power, or a * with nothing before it.")
        for character in rest:
            depth += (character in "([") - (character in ")]")
            if depth < 0 or (not depth and character in "+-*/=,"):
                break
            name += character
        if not (name := name.strip(" `")):
            where = f"before {rest!r}" if rest else "at the end"
            self._refuse(f"A parameter or a number is missing {where}.")
        self._refuse(f"{name!r} is no row of the summary. {suggestion(name, self.labels)}")


def parse(texts: Sequence[str], labels: Sequence[str]) -> list[Restriction]:
    """Restrictions of which none follows from those before it, or contradicts them."""
    found = [each for text in texts for each in _Parser(text, labels).restrictions()]
    for j, (text, weights, value) in enumerate(found):
        if not weights.any():
            raise BayespatialError(f"{text!r} restricts no parameter.")
        rows = np.array([each.weights for each in found[: j + 1]])
        rows /= np.where(rows.any(axis=0), np.abs(rows).max(axis=0), 1)
        shares = np.linalg.lstsq(rows[:j].T, rows[j], rcond=None)[0]
        if np.abs(shares @ rows[:j] - rows[j]).max() < 1e-10 * np.abs(rows[j]).max():
            implied = shares @ [each.value for each in found[:j]]
            others = dict.fromkeys(repr(e.text) for e, s in zip(found, shares) if abs(s) > 1e-10)
            verb = "follows from" if np.isclose(implied, value, atol=1e-12) else "contradicts"
            raise BayespatialError(f"{text!r} {verb} {listing(others)}. Leave one of them out.")
    return found


def wald_test(gaps: Array, covariance: Array) -> pd.Series:
    """That the gaps, which have this covariance, are all 0."""
    sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    variances = np.linalg.eigvalsh(covariance / np.outer(sds, sds))
    if (rank := int((variances > _SINGULAR).sum())) < len(gaps):
        raise BayespatialError(
            f"The covariance of these restrictions has rank {rank}, and a test needs {len(gaps)}. "
            "The model holds a combination of them fixed, or has too few clusters or draws for so "
            "many. Test fewer."
        )
    statistic = float(wald(gaps, covariance))
    test = {"statistic": statistic, "df": len(gaps), "p_value": chdtrc(len(gaps), statistic)}
    return pd.Series(test, dtype=float, name="Wald test")


def tested(texts: Sequence[str], estimates: pd.Series, covariance: pd.DataFrame) -> pd.Series:
    """The Wald test of the texts. `covariance` lacks the estimates that have no interval."""
    if not texts or not all(text.strip() for text in texts):
        raise BayespatialError('There is no restriction to test. Pass one, such as "x = 0".')
    restrictions = parse(texts, list(estimates.index))
    weights = np.array([each.weights for each in restrictions])
    is_used = weights.any(axis=0)
    names, weights = estimates.index[is_used], weights[:, is_used]
    if len(lacking := names.difference(covariance.index)):
        raise BayespatialError(f"This fit has no interval for {listing(lacking)}, and so no test.")
    gaps = weights @ estimates[names].to_numpy() - [each.value for each in restrictions]
    return wald_test(gaps, weights @ covariance.loc[names, names].to_numpy() @ weights.T)
