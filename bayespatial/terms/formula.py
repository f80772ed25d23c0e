"""Splits a formula into terms with formulaic, keeping each factor's text as it was typed."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import formulaic
from formulaic.parser.algos.tokenize import tokenize

from bayespatial.base import limits
from bayespatial.base.errors import BayespatialError
from bayespatial.terms.expression import Expression, Read

Term = tuple[Expression, ...]  # a product of factors; the empty product is the intercept

_LAG = re.compile(r"W\s*\((.*)\)", re.DOTALL)
_LAYER = re.compile(r"""(.*),\s*(["'])([^"']*)\2\s*""", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    response: Expression | None
    terms: list[Term]
    lagged: list[Term]  # what stands inside each W(...) term
    offsets: tuple[Expression, ...] = ()  # what stands inside each offset(...) term
    # By lagged term, the matrices that it names, as in W(x, "near"). None stands for every one.
    layers: Mapping[Term, list[str | None]] = field(default_factory=dict, compare=False)
    common: Expression | None = None  # its factors() term

    @property
    def columns(self) -> list[str]:
        return list(self.reads)

    @property
    def factors(self) -> list[Expression]:
        """Those of its terms, their by= variables, and its offsets."""
        factors = [factor for term in self.terms + self.lagged for factor in term]
        return [*factors, *(f.keywords["by"] for f in factors if "by" in f.keywords), *self.offsets]

    @property
    def reads(self) -> dict[str, Read]:
        """Every column that it reads, and where that comes from."""
        return reads_of([self.response, *self.factors] if self.response else self.factors)


def has_time_lags(reads: Mapping[str, Read]) -> bool:
    return any(read.steps for read in reads.values())


def reads_of(parts: Iterable[Formula | Expression | None]) -> dict[str, Read]:
    out: dict[str, Read] = {}
    for name, read in (item for part in parts if part for item in part.reads.items()):
        if out.setdefault(name, read) != read:
            raise BayespatialError(f"{name} is both a lag and the name of a column. Rename that.")
    return out


def parse(text: str, response: bool = True) -> Formula:
    """Parse "y ~ terms" or, with response=False, "terms" or "~ terms"."""
    if not isinstance(text, str):
        raise BayespatialError(f'A formula is text, such as "y ~ x", not {type(text).__name__}.')
    _check_size(text)
    sides, typed = _parse(text)
    if response and (len(sides) != 2 or len(sides[0]) != 1 or len(sides[0][0].factors) != 1):
        raise BayespatialError(f'{text!r} needs one response, then ~, then terms: "y ~ x".')
    if not response and len(sides) != 1:
        raise BayespatialError(f"{text!r} must hold terms alone, with no response before ~.")
    terms, lagged, layers = [], [], dict[Term, list[str | None]]()
    for term in sides[-1]:
        inside = _inside_lag(term, typed)
        if inside is None:
            terms.append(_term(term, typed))
        else:
            inside, layer = _split_layer(inside)
            inner = parse(f"0 + {inside}", response=False)  # only a typed 1 is lagged
            if inner.lagged or not inner.terms:
                raise BayespatialError(
                    f"W({inside}) must hold terms without W. For a second-order lag, compute "
                    "W.sparse @ x as a column of the data."
                )
            lagged += inner.terms
            for part in inner.terms:
                layers.setdefault(part, []).append(layer)
    left = _term(sides[0][0], typed) if response else (None,)
    if not left:
        raise BayespatialError(f"The response of {text!r} must be a column of the data.")
    return Formula(left[0], list(dict.fromkeys(terms)), list(dict.fromkeys(lagged)), layers=layers)


def with_offsets(formula: Formula) -> Formula:
    """Its offset() terms apart from those that have coefficients."""
    calls = [term[0] for term in formula.terms if len(term) == 1 and term[0].function == "offset"]
    for call in (call for call in calls if len(call.arguments) != 1 or call.keywords):
        raise BayespatialError(
            f"{call.label}: offset() takes one variable, as in offset(log(pop))."
        )
    terms = [term for term in formula.terms if not (len(term) == 1 and term[0] in calls)]
    return replace(formula, terms=terms, offsets=tuple(call.arguments[0] for call in calls))


def right_side(text: str) -> str:
    """What follows the ~ of a formula that has been parsed."""
    unquoted = re.sub(r"`[^`]*`", lambda match: " " * len(match[0]), text)
    return text[unquoted.index("~") + 1 :].strip()


def _check_size(text: str) -> None:
    depth = deepest = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        deepest = max(deepest, depth)
    if len(text) > limits.FORMULA_CHARACTERS or deepest > limits.FORMULA_DEPTH:
        raise BayespatialError(
            f"The formula is past the limit of {limits.FORMULA_CHARACTERS:,} characters, nested "
            f"{limits.FORMULA_DEPTH} deep. Compute its long parts as columns of the data."
        )


def _count_terms(tokens: list[Any]) -> float:
    """An upper bound, found before formulaic expands a*b*c*... into exponentially many."""
    stack = [[0.0, 1.0]]  # per bracket: the finished summands, and the product in hand
    operator, last = "", 1.0
    for token in tokens:
        text, kind = token.token, token.kind.value
        if kind == "operator":
            operator = text
            if not set(text) <= set("*:/^"):
                stack[-1] = [sum(stack[-1]), 1.0]
            continue
        if kind == "context" and text in "([":
            stack[-1].append(operator == "*" or operator == "/")
            stack.append([0.0, 1.0])
            operator = ""
            continue
        crossed, size = operator in ("*", "/"), 1.0
        if kind == "context" and len(stack) > 1:
            size = sum(stack.pop())
            crossed = bool(stack[-1].pop())
        if operator in ("**", "^") and text.isdecimal():
            size, crossed = (last + 1) ** (min(int(text[:4]), 20) - 1), False
        product = stack[-1][1]
        stack[-1][1] = min((product + crossed) * (size + crossed) - crossed, 1e12)
        operator, last = "", size
    return sum(sum(level) for level in stack)


def _parse(text: str) -> tuple[list[Any], dict[str, str]]:
    """The sides as formulaic's terms, and the typed text behind each of its stand-in names."""
    typed: dict[str, str] = {}
    names: dict[str, str] = {}
    try:
        tokens = list(tokenize(text))
        if _count_terms(tokens) > 20 * limits.FORMULA_TERMS:
            raise _too_many()
        _refuse_bars(text, tokens)
        pieces = []
        for token in tokens:
            kind = token.kind.value if token.kind else ""
            if kind not in ("name", "python"):
                pieces.append(token.token)
                continue
            source = f"`{token.token}`" if kind == "name" else token.token
            name = names.setdefault(source, f"f{len(names)}")
            typed[name] = source
            pieces.append(name)
        if "`.`" in typed.values() or "." in pieces:
            raise BayespatialError("A dot for all other columns is not supported. Name the terms.")
        parsed: Any = formulaic.Formula(" ".join(pieces), _ordering="none")
    except BayespatialError:
        raise
    except Exception as error:  # formulaic's parser raises many kinds
        reason = str(error).split("\n")[0]
        reason = re.sub(r"\bf\d+\b", lambda m: typed.get(m[0], m[0]).strip("`"), reason)
        raise BayespatialError(
            f"Cannot read the formula {text!r}: {reason} A column name with spaces or signs goes "
            "between backticks, as in `lot size`."
        ) from error
    sides = [parsed.lhs, parsed.rhs] if hasattr(parsed, "lhs") else [parsed]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise _several_parts(text)
    if len(sides[-1]) > limits.FORMULA_TERMS:
        raise _too_many()
    return sides, typed


def _several_parts(text: str, effects: str = "fe(g) for fixed effects") -> BayespatialError:
    return BayespatialError(
        f"{text!r} has several parts. Write {effects}, or re(g) for a random effect, and pass "
        "instruments as instruments=."
    )


def _refuse_bars(text: str, tokens: list[Any]) -> None:
    """fixest lists its fixed effects after a bar, and lme4 has one inside brackets."""
    bars = [t.source_start for t in tokens if t.kind.value == "operator" and "|" in t.token]
    if not bars:
        return
    terms, groups = text[: bars[0]].strip(), text[bars[0] + 1 :].split("|")[0]
    names = [name.strip() for name in groups.split("+")]
    if not all(re.fullmatch(r"[^\W\d][\w.]*|`[^`]*`", name) for name in names):
        raise _several_parts(text)
    effects = " + ".join(f"fe({name})" for name in names)
    raise _several_parts(text, f'"{terms} + {effects}" for fixed effects')


def _too_many() -> BayespatialError:
    return BayespatialError(
        f"The formula expands to more than {limits.FORMULA_TERMS:,} terms, which is the limit. "
        "Use fewer interactions."
    )


def _split_layer(inside: str) -> tuple[str, str | None]:
    match = _LAYER.fullmatch(inside)
    return (match[1], match[3]) if match else (inside, None)


def _inside_lag(term: Any, typed: dict[str, str]) -> str | None:
    """The text inside W(...), where that is the whole term. It is a formula: W(a + b:c)."""
    match = _LAG.fullmatch(typed.get(term.factors[0].expr, "")) if len(term.factors) == 1 else None
    if match is None:
        return None
    depth = 0
    for character in re.sub(r"`[^`]*`", "", terms := _split_layer(match[1])[0]):
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return None
    if re.search(r"[-/^]|\*\*", re.sub(r"`[^`]*`|\(.*\)", "", terms)):
        raise BayespatialError(f"Put arithmetic inside I(), as in W(I({terms})).")
    return match[1]


def _term(term: Any, typed: dict[str, str]) -> Term:
    if [factor.expr for factor in term.factors] == ["1"]:
        return ()
    for factor in term.factors:
        if factor.expr not in typed:
            raise BayespatialError(f"Put arithmetic with {factor.expr} inside I(), as in I(2*x).")
    return tuple(Expression.parse(typed[factor.expr]) for factor in term.factors)
