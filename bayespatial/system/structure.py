"""The variables that every posterior of a system holds, whichever likelihood it is of."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from bayespatial.base.arrays import Array, Coordinates, Dims, Values, spans
from bayespatial.base.draws import n_draws
from bayespatial.base.foreign import PyMCModel
from bayespatial.priors.chooser import Priors
from bayespatial.samplers.run import Run
from bayespatial.system.equation import Equation

DIMS: Dims = {
    "beta": ["coefficient"],  # the unpenalised columns of each equation's design, in its own units
    "u": ["basis"],  # the penalised ones
    "tau": ["smoothing"],  # how much each smooth or random term varies
    "rho": ["equation"],  # under a spatial lag
    "sigma": ["equation"],  # each structural error's typical scale
    "corr": ["pair"],  # and their correlations
    "nu": [],  # under Student-t errors
    "y": ["row", "equation"],
}


class Structure:
    """Where the equations' coefficients stand in those variables."""

    def __init__(self, equations: Sequence[Equation]) -> None:
        self.equations = list(equations)
        self.spans = spans(equation.design.size for equation in equations)
        self.is_beta = np.concatenate([equation.design.unpenalised for equation in equations])
        labels = np.array([f"{e.name}: {name}" for e in equations for name in e.design.names])
        names = [equation.name for equation in equations]
        self.coords: Coordinates = {
            "coefficient": labels[self.is_beta].tolist(),
            "basis": labels[~self.is_beta].tolist(),
            "smoothing": [f"{e.name}: tau[{t}]" for e in equations for t in e.design.penalty_names],
            "equation": names,
            "pair": [f"corr[{a}, {b}]" for a, b in combinations(names, 2)],
        }

    def named(self, every: Array) -> Values:
        """From draws by the columns of all the designs, side by side. It takes tensors too."""
        parts = {"beta": np.flatnonzero(self.is_beta), "u": np.flatnonzero(~self.is_beta)}
        return {name: every[:, which] for name, which in parts.items() if len(which)}

    def coefficients(self, values: Values) -> list[Array]:
        """For each equation, draws by the columns of its design."""
        every = np.empty((n_draws(values), len(self.is_beta)))
        for name, which in (("beta", self.is_beta), ("u", ~self.is_beta)):
            every[:, which] = values.get(name, 0.0)
        return [every[:, where] for where in self.spans]

    def averages(self, values: Values) -> Values:
        """Each coefficient's mean over the rows, as "equation: term"."""
        return {
            f"{equation.name}: {term}": draws
            for equation, b in zip(self.equations, self.coefficients(values))
            for term, draws in zip(equation.terms, equation.averages @ b.T)
        }


class SystemLikelihood(ABC):
    """A model of the responses. Its draws hold the variables of `DIMS`, and any of its own."""

    description: str
    priors: Priors
    defaults: set[str]  # the names of the priors that the user left to us
    dims: Dims  # of its own variables
    coords: Coordinates
    has_gibbs = False  # whether `sample` can do without NUTS

    @abstractmethod
    def graph(self) -> PyMCModel:
        """With each response observed once."""

    @abstractmethod
    def start(self, seed: int) -> Values:
        """Of the graph's free variables, for NUTS."""

    @abstractmethod
    def completed(self, values: Values) -> Values:
        """Draws of the graph's variables, with those of `DIMS` that it does not compute."""

    def gibbs(self, seed: int, thin: int | None, n_jobs: int | None, **options: Any) -> Run:
        """`options` are draws, chains and tune."""
        raise NotImplementedError

    def cautions(self, values: Values) -> list[str]:
        """A sentence for each doubt about these draws that only the likelihood can see."""
        return []

    @abstractmethod
    def log_densities(self, values: Values) -> Iterator[Array]:
        """Of each row's responses given the other rows': draws by rows, a few rows at a time."""

    @abstractmethod
    def replicated(self, values: Values, rng: np.random.Generator) -> Array:
        """Draws by rows by equations."""

    @abstractmethod
    def normal_links(self, values: Values) -> dict[str, tuple[Array, float, float]]:
        """Each cross-effect that has a normal prior: its draws, and that prior's mean and sd."""
