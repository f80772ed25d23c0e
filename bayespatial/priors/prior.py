"""Priors as plain descriptions. They become PyMC variables only when a graph is built."""

import ast
import copy
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, listing, suggestion
from bayespatial.base.foreign import TensorVariable

# PyMC's names for the arguments, in the order in which they may be given without names.
FAMILIES = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Dirichlet": ("a",),
}
_POSITIVE_FAMILIES = ["HalfNormal", "HalfStudentT", "HalfCauchy", "Exponential", "Gamma"]
_POSITIVE_FAMILIES += ["InverseGamma", "LogNormal"]
_DEFAULTS: dict[str, dict[str, float]] = {
    "Normal": {"mu": 0.0, "sigma": 1.0},
    "StudentT": {"mu": 0.0, "sigma": 1.0},
    "LogNormal": {"mu": 0.0, "sigma": 1.0},
    "TruncatedNormal": {"mu": 0.0, "sigma": 1.0, "lower": -np.inf, "upper": np.inf},
}


class Prior:
    """A PyMC distribution by name, for `priors=`.

    Parameters
    ----------
    family
        Normal, StudentT, Cauchy, Laplace, Uniform, Beta, TruncatedNormal, HalfNormal, HalfStudentT,
        HalfCauchy, Exponential, Gamma, InverseGamma, LogNormal or Dirichlet. Give any other to
        `priors=` as a PyMC distribution.
    *values, **named
        Its arguments, in order or under PyMC's names, as in `Prior("Normal", mu=0, sigma=2)`.

    Attributes
    ----------
    family, parameters
        The distribution's name, and a dict of its arguments.

    Examples
    --------
    >>> prior = bsp.Prior("Normal", 0, sigma=2)
    >>> bsp.Model(formula, houses, lag=W, priors={"age": prior}).priors["age"]
    Normal(mu=0, sigma=2)
    """

    _centred = False  # an intercept's prior that holds at the means of the regressors
    _by_group = False  # the effects' prior, if it holds at each group's means of them
    _is_mixed = False  # whether its scale is times the root of a chi-square, as a slope's tau's is
    _follows: bool | None = None  # whether its scale follows the multiplier, once a model has said
    _variable: TensorVariable | None = None
    _ends = -np.inf, np.inf  # of the support of a distribution that has no plain description

    def __init__(self, family: str, *values: ArrayLike, **named: ArrayLike) -> None:
        matches = [name for name in FAMILIES if name.lower() == str(family).lower()]
        if not matches:
            raise BayespatialError(
                f"{family!r} is not a prior that we know by name. {suggestion(family, FAMILIES)} "
                "Any other can be given as a PyMC distribution, such as pm.Weibull.dist(1, 2)."
            )
        self.family = family = matches[0]
        names = FAMILIES[family]
        if family == "Exponential" and _is_positive(named.get("scale")):
            named["lam"] = 1 / np.asarray(named.pop("scale"))
        given = {**_DEFAULTS.get(family, {}), **dict(zip(names, values)), **named}
        is_repeated = named.keys() & names[: len(values)]
        if set(given) != set(names) or len(values) > len(names) or is_repeated:
            raise BayespatialError(f"A {family} prior takes {listing(names)}, each once.")
        try:
            self.parameters = {name: np.asarray(given[name], float).tolist() for name in names}
        except (TypeError, ValueError) as error:
            raise BayespatialError(f"The arguments of a {family} prior must be numbers.") from error
        self._check()

    @property
    def _support(self) -> tuple[float, float]:
        if not self.parameters:
            return self._ends
        if self.family in (*_POSITIVE_FAMILIES, "Beta", "Dirichlet"):
            return 0.0, 1.0 if self.family in ("Beta", "Dirichlet") else np.inf
        return self.parameters.get("lower", -np.inf), self.parameters.get("upper", np.inf)

    def _check(self) -> None:
        free = {"mu", "lower", "upper"} | ({"alpha"} if self.family == "Cauchy" else set())
        for name, value in self.parameters.items():
            bounded = self.family != "TruncatedNormal" or name not in ("lower", "upper")
            fits = np.ndim(value) == (self.family == "Dirichlet")
            fits = fits and (not bounded or np.isfinite(value).all())
            if not (fits and (name in free or _is_positive(value))):
                raise BayespatialError(f"{name}={value} does not give a proper {self.family}.")
        if not self.parameters.get("lower", 0) < self.parameters.get("upper", 1):
            raise BayespatialError(f"In {self}, lower must be below upper.")

    @classmethod
    def _of(cls, given: Any) -> "Prior":
        """From a PyMC distribution, "Normal(0, 2)", ("Normal", 0, 2) or {"dist": "Normal", ...}."""
        if isinstance(given, Prior):
            return given
        if isinstance(given, str):
            return cls._parse(given)
        if isinstance(given, Mapping):
            rest = dict(given)
            key = next((k for k in ("dist", "family", "distribution", "name") if k in rest), None)
            if key:
                return cls(rest.pop(key), **rest)
        if isinstance(given, tuple | list) and given and isinstance(given[0], str):
            named = given[-1] if isinstance(given[-1], Mapping) else None
            return cls(*given[:-1], **named) if named is not None else cls(*given)
        if getattr(given, "owner", None) is not None:
            return cls._of_variable(given)
        raise BayespatialError(
            f'{given!r} is not a prior. Write "Normal(0, 2)", or pm.Normal.dist(0, 2).'
        )

    @classmethod
    def _parse(cls, text: str) -> "Prior":
        try:
            call: Any = ast.parse(text.strip(), mode="eval").body
            family = ast.unparse(call.func).removeprefix("pm.").removesuffix(".dist")
            values = [ast.literal_eval(argument) for argument in call.args]
            named = {str(k.arg): ast.literal_eval(k.value) for k in call.keywords}
        except (SyntaxError, ValueError, AttributeError) as error:
            raise BayespatialError(
                f'Cannot read the prior {text!r}. Write it as in "Normal(mu=0, sigma=2)".'
            ) from error
        return cls(family, *values, **named)

    @classmethod
    def _of_variable(cls, variable: TensorVariable) -> "Prior":
        from bayespatial.base import distributions

        distributions.check_distribution(variable)
        family, arguments = distributions.family_of(variable), distributions.arguments_of(variable)
        is_single = all(value.size == 1 for value in arguments.values())
        if family == "Dirichlet":
            return cls(family, **arguments)
        if family in FAMILIES and is_single:
            return cls(family, **{name: value.item() for name, value in arguments.items()})
        if variable.ndim:
            raise BayespatialError(
                f"A {family} prior must be for one number. Give it no shape, and name each "
                "coefficient that needs its own."
            )
        prior = cls._opaque(distributions.described(variable))
        prior._variable, prior._ends = variable, distributions.support_of(variable)
        return prior

    @property
    def _is_flat(self) -> bool:
        return self.family.startswith(("Flat(", "HalfFlat("))

    @classmethod
    def _opaque(cls, text: str) -> "Prior":
        """A PyMC distribution that has no plain description; a saved fit keeps only its text."""
        prior = cls.__new__(cls)
        prior.family, prior.parameters = text, {}
        return prior

    def _to_state(self) -> State:
        flags = {"centred": self._centred, "follows": self._follows, "ends": self._ends}
        flags |= {"by_group": self._by_group, "mixed": self._is_mixed}
        return {"family": self.family, "parameters": self.parameters, **flags}

    def _following(self, follows: bool) -> "Prior":
        if follows == self._follows:
            return self
        other = copy.copy(self)
        other._follows = follows
        return other

    @classmethod
    def _from_state(cls, state: State) -> "Prior":
        if not state["parameters"]:
            prior = cls._opaque(str(state["family"]))
            prior._ends = state.get("ends", prior._ends)
            return prior
        prior = cls(state["family"], **state["parameters"])
        prior._centred, prior._follows = bool(state["centred"]), bool(state.get("follows"))
        prior._by_group, prior._is_mixed = bool(state.get("by_group")), bool(state.get("mixed"))
        return prior

    def __repr__(self) -> str:
        if not self.parameters:
            return self.family
        shown = {n: ", ".join(f"{v:.4g}" for v in np.ravel(x)) for n, x in self.parameters.items()}
        shown = {n: f"[{x}]" if self.family == "Dirichlet" else x for n, x in shown.items()}
        text = f"{self.family}({', '.join(f'{name}={value}' for name, value in shown.items())})"
        text += " for the mean response, at the regressors' means" * self._centred
        text += ", its scale times the size of a standard normal" * self._is_mixed
        return text + ", its scale adjusted to follow the multiplier" * bool(self._follows)


class _Distribution(Protocol):
    """What a PyMC distribution's dist() returns."""

    def eval(self) -> Array: ...


_Written: TypeAlias = Sequence[str | float | Mapping[str, float]] | Mapping[str, str | float]
PriorLike: TypeAlias = Prior | str | _Distribution | _Written


def _is_positive(value: ArrayLike | None) -> bool:
    return np.asarray(value).dtype.kind in "iuf" and bool((np.asarray(value) > 0).all())
