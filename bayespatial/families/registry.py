"""From family=, censor= and trials= to a Family."""

from typing import Literal, TypeAlias, TypedDict

from bayespatial.base.checks import check_choice, check_text
from bayespatial.base.errors import BayespatialError
from bayespatial.families.base import Family
from bayespatial.families.logit import Logit
from bayespatial.families.logit_nugget import LogitWithNugget
from bayespatial.families.negbin import NegativeBinomial, PoissonWithNugget
from bayespatial.families.ordered import Ordered
from bayespatial.families.poisson import Poisson
from bayespatial.families.probit import Probit
from bayespatial.families.tobit import Limits, Tobit, checked_limits

_ALL = Family, Probit, Logit, Ordered, Tobit, Poisson, NegativeBinomial
FAMILIES = {family.name: family for family in _ALL}
_WITH_NUGGET = {family.name: family for family in (PoissonWithNugget, LogitWithNugget)}
FamilyName: TypeAlias = Literal[  # for editors
    "normal", "probit", "logit", "ordered", "tobit", "poisson", "negbin"
]


class FamilyOptions(TypedDict, total=False):
    family: FamilyName
    censor: list[float | str | None]
    trials: str
    nugget: bool  # whether counts whose z spills over also get noise that does not


def family_options(
    family: FamilyName, censor: Limits | None, trials: str | None = None, adjust: bool = False
) -> FamilyOptions:
    check_choice("family", family, list(FAMILIES))
    check_text("trials", trials)
    for option, value in {"censor": censor, "trials": trials}.items():
        if value is not None and option not in FAMILIES[family].options:
            suited = next(other.name for other in _ALL if option in other.options)
            raise BayespatialError(f'{option}= goes with family="{suited}", not with {family!r}.')
    out: FamilyOptions = {} if family == "normal" else {"family": family}
    if "censor" in FAMILIES[family].options:
        out["censor"] = checked_limits((0, None) if censor is None else censor)
    if trials is not None:
        out["trials"] = trials
    if adjust and (family == PoissonWithNugget.name or trials is not None):
        out["nugget"] = True
    return out


def family_of(options: FamilyOptions, spills_over: bool = False) -> Family:
    kinds = _WITH_NUGGET if options.get("nugget") and spills_over else FAMILIES
    family = kinds[options.get("family", "normal")]
    return family(*map(options.get, family.options))  # type: ignore[arg-type]
