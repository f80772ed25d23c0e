"""From noise=, tails= and case_weights= to a `Noise`."""

from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import pandas as pd

from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError
from bayespatial.noise.base import Noise
from bayespatial.noise.modelled import ModelledNoise
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.prior import Prior
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, parse
from bayespatial.weights.matrices import Durbin

Tails: TypeAlias = Literal["normal", "student"]


def parse_noise(text: str) -> tuple[str, Formula | None]:
    """The tails that noise= names, if any, and its formula for the log scale, if that varies."""
    tails, tilde, terms = (part.strip() for part in str(text).partition("~"))
    if not isinstance(text, str) or tails not in (*get_args(Tails), *[""] * len(tilde)):
        raise BayespatialError(
            f'noise={text!r} is not known. Use "normal", "student", a formula for the log '
            'standard deviation such as "~ x1", or both, as in "student ~ x1".'
        )
    formula = parse(terms, response=False) if tilde else None
    if formula is None or not formula.columns:
        return tails, None
    return tails, Formula(
        None, [(), *filter(None, formula.terms)], formula.lagged, layers=formula.layers
    )  # () is sigma


def with_tails(noise: str, tails: Tails | None) -> str:
    """noise= with the tails that tails= names, unless it names them itself."""
    check_choice("tails", tails, [None, *get_args(Tails)])
    if (named := parse_noise(noise)[0]) and tails not in (None, named):
        raise BayespatialError(f"noise={noise!r} contradicts tails={tails!r}. Pass one of them.")
    return noise if named or tails is None else f"{tails} {noise.strip()}"


def rank_name(label: str) -> str:
    """Of the column by which select_weights lets the variance move with a variable."""
    return "rank of " + " ".join(label.replace("`", "").replace("\\", "").split())


def noise_of(
    text: str,
    data: pd.DataFrame,
    durbin: Durbin,
    priors: PriorChooser,
    spread: float,
    sigma: float | Prior | None = None,
    case_weights: Expression | None = None,
) -> Noise:
    """`sigma` is given, or its default prior, where the outcome cannot show it."""
    tails, formula = parse_noise(text)
    if case_weights:
        formula = replace(formula or Formula(None, [()], []), offsets=(case_weights,))
    if formula is None:
        return Noise(tails, priors, spread, sigma)
    return ModelledNoise(tails, priors, spread, formula, Design.of(formula, data, durbin))
