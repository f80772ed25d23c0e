"""From family= and censor= to an Outcome."""

from typing import Literal, TypeAlias, TypedDict, get_args

from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError
from bayespatial.outcomes.base import Outcome
from bayespatial.outcomes.poisson import Poisson
from bayespatial.outcomes.probit import Probit
from bayespatial.outcomes.tobit import Limits, Tobit, checked_limits

Family: TypeAlias = Literal["normal", "probit", "tobit", "poisson"]


class FamilyOptions(TypedDict, total=False):
    family: Family
    censor: list[float | None]


def family_options(family: Family, censor: Limits | None) -> FamilyOptions:
    check_choice("family", family, get_args(Family))
    if family == "tobit":
        return {"family": family, "censor": checked_limits((0, None) if censor is None else censor)}
    if censor is not None:
        raise BayespatialError(f'censor= goes with family="tobit", not with {family!r}.')
    return {} if family == "normal" else {"family": family}


def outcome_of(options: FamilyOptions) -> Outcome:
    if (family := options.get("family", "normal")) == "tobit":
        return Tobit(options["censor"])
    return {"normal": Outcome, "probit": Probit, "poisson": Poisson}[family]()
