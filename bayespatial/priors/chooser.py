"""Gives each part of a model the user's prior, or else its default."""

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, suggestion
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior, PriorLike

ADDED = "added: "  # begins the name of a control's coefficient


class Priors(Mapping[str, Prior]):
    """A model's priors by name: the user's where given, else the defaults.

    It is the `priors` of a `Model` or a `System`: a mapping that cannot be changed, and that
    another model takes as `priors=`.

    Parameters
    ----------
    chosen
        A `Prior` for each name.

    Examples
    --------
    >>> list(model.priors)
    ['rho', 'sigma', 'Intercept', 'log(livingarea)', 'age']
    >>> model.priors["rho"]
    Uniform(lower=-1, upper=1)
    """

    def __init__(self, chosen: Mapping[str, Prior]) -> None:
        self._chosen = dict(chosen)

    def __getitem__(self, name: str) -> Prior:
        return self._chosen[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._chosen)

    def __len__(self) -> int:
        return len(self._chosen)

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{name:<{width}} ~ {prior}" for name, prior in self.items())


class PriorChooser:
    """While a model is built, each part asks it for the priors of its own parameters."""

    def __init__(self, given: Mapping[str, PriorLike] | None, adjust: bool = False) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise BayespatialError('priors= takes a dict, such as {"rho": "Uniform(0, 1)"}.')
        self.given = {name: Prior._of(prior) for name, prior in (given or {}).items()}
        self.chosen: dict[str, Prior] = {}
        self.defaults: set[str] = set()  # the names whose priors the user left to us
        self.keeps_families = True  # whether every prior asked for by `like` is of its default's
        self.adjusts = adjust
        self._names: dict[str, None] = {}

    def choose(
        self, name: str, default: Prior, *others: str, can_follow: bool = False, vague: float = inf
    ) -> Prior:
        """The user's prior under this name or, failing that, under one of the other names.

        Where the parameter `can_follow` the multiplier, a default does so if the model adjusts, as
        does a normal whose sd is `vague` or more. A prior from another model does as it did there.
        """
        if name in self.chosen:
            raise BayespatialError(
                f"The model has two parameters called {name}. Rename that column of the data, or "
                f"write it as I({name})."
            )
        self._names |= dict.fromkeys((name, *others))
        prior = next((self.given[n] for n in (name, *others) if n in self.given), default)
        if len(prior.parameters.get("a", [])) != len(default.parameters.get("a", [])):
            raise BayespatialError(f"{prior} does not suit {name}, whose default is {default}.")
        if prior is default:
            self.defaults.add(name)
        is_vague = prior.family == "Normal" and prior.parameters["sigma"] >= vague
        follows = self.adjusts and (prior is default or is_vague)
        follows = follows if prior._follows is None else prior._follows
        self.chosen[name] = prior = prior._following(can_follow and bool(follows))
        return prior

    def like(self, name: str, default: Prior, *others: str) -> Prior:
        """Choose a prior, but return the default in place of one of another family."""
        prior = self.choose(name, default, *others)
        self.keeps_families &= prior.family == default.family
        return prior if prior.family == default.family else default

    def finished(self) -> Priors:
        """All that were chosen. A given prior that nothing asked for is an error.

        But another model's priors may hold those of controls that this one does not need.
        """
        for name in self.given:
            if name not in self._names and ADDED not in name:
                raise BayespatialError(
                    f"The model has no parameter {name!r} to put a prior on. "
                    f"{suggestion(name, self._names)}"
                )
        return Priors(self.chosen)

    def scalar(self, name: str, default: Prior, start: float, **more: Any) -> Parameter:
        return Parameter(name, [self.choose(name, default)], start, **more)

    def vector(
        self, name: str, dim: str, defaults: dict[str, Prior], start: Array, **more: Any
    ) -> Parameter:
        priors = [self.choose(f"{name}[{x}]", prior, name) for x, prior in defaults.items()]
        return Parameter(name, priors, start, dim, list(defaults), **more)
