"""From family= and censor= to a Family."""

from typing import Literal, TypeAlias, TypedDict, get_args

from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError
from bayespatial.families.base import Family
from bayespatial.families.poisson import Poisson
from bayespatial.families.probit import Probit
from bayespatial.families.tobit import Limits, Tobit, checked_limits

FamilyName: TypeAlias = Literal["normal", "probit", "tobit", "poisson"]


class FamilyOptions(TypedDict, total=False):
    family: FamilyName
    censor: list[float | None]


def family_options(family: FamilyName, censor: Limits | None) -> FamilyOptions:
    check_choice("family", family, get_args(FamilyName))
    if family == "tobit":
        return {"family": family, "censor": checked_limits((0, None) if censor is None else censor)}
    if censor is not None:
        raise BayespatialError(f'censor= goes with family="tobit", not with {family!r}.')
    return {} if family == "normal" else {"family": family}


def family_of(options: FamilyOptions) -> Family:
    if (family := options.get("family", "normal")) == "tobit":
        return Tobit(options["censor"])
    return {"normal": Family, "probit": Probit, "poisson": Poisson}[family]()
