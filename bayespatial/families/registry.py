"""From family= and censor= to a Family."""

from typing import Literal, TypeAlias, TypedDict

from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError
from bayespatial.families.base import Family
from bayespatial.families.poisson import Poisson
from bayespatial.families.probit import Probit
from bayespatial.families.tobit import Limits, Tobit, checked_limits

FAMILIES = {family.name: family for family in (Family, Probit, Tobit, Poisson)}
FamilyName: TypeAlias = Literal["normal", "probit", "tobit", "poisson"]  # for editors


class FamilyOptions(TypedDict, total=False):
    family: FamilyName
    censor: list[float | None]


def family_options(family: FamilyName, censor: Limits | None) -> FamilyOptions:
    check_choice("family", family, list(FAMILIES))
    if "censor" in FAMILIES[family].options:
        return {"family": family, "censor": checked_limits((0, None) if censor is None else censor)}
    if censor is not None:
        raise BayespatialError(f'censor= goes with family="tobit", not with {family!r}.')
    return {} if family == "normal" else {"family": family}


def family_of(options: FamilyOptions) -> Family:
    family = FAMILIES[options.get("family", "normal")]
    return family(*map(options.get, family.options))  # type: ignore[arg-type]
