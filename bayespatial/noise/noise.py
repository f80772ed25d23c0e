"""The innovations: normal or Student-t, with a constant or a modelled standard deviation."""

from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_choice, refuse_rows
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.coefficients import Coefficients
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, parse
from bayespatial.terms.frame import Frame
from bayespatial.weights.matrices import Durbin

Tails: TypeAlias = Literal["normal", "student"]
LOG_SCALE_TERMS = 0.5  # how much a term typically moves the log of the scale
_NUMPY = SimpleNamespace(gammaln=gammaln, log=np.log, log1p=np.log1p)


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
    return tails, Formula(None, [(), *filter(None, formula.terms)], formula.lagged)  # () is sigma


def with_tails(noise: str, tails: Tails | None) -> str:
    """noise= with the tails that tails= names, unless it names them itself."""
    check_choice("tails", tails, [None, *get_args(Tails)])
    if (named := parse_noise(noise)[0]) and tails not in (None, named):
        raise BayespatialError(f"noise={noise!r} contradicts tails={tails!r}. Pass one of them.")
    return noise if named or tails is None else f"{tails} {noise.strip()}"


def default_tails() -> Prior:
    """Of nu (Juarez and Steel 2010)."""
    return Prior("Gamma", 2, 0.1)


def rank_name(label: str) -> str:
    """Of the column by which select_weights lets the variance move with a variable."""
    return "rank of " + " ".join(label.replace("`", "").replace("\\", "").split())


def student_log_density(
    distance: Array, nu: Array | None, size: int = 1, math: SimpleNamespace | ModuleType = _NUMPY
) -> Array:
    """A standard t in `size` dimensions at a squared distance, or with nu=None a normal.

    `math` may be pytensor.tensor, for a graph.
    """
    if nu is None:
        return -0.5 * (distance + size * np.log(2 * np.pi))
    gammas = math.gammaln((nu + size) / 2) - math.gammaln(nu / 2)
    return gammas - size / 2 * math.log(np.pi * nu) - (nu + size) / 2 * math.log1p(distance / nu)


class Noise:
    """log sd_i = log sigma + (c_i - mean c)' log_sd, so sigma is that of a typical unit.

    Case weights divide the variances, and sigma is then that of a unit of weight 1.
    """

    def __init__(
        self,
        text: str,
        data: pd.DataFrame,
        durbin: Durbin,
        priors: PriorChooser,
        spread: float,
        sigma: float | None = None,
        case_weights: Expression | None = None,
    ) -> None:
        tails, self.formula = parse_noise(text)
        self.is_student = tails == "student"
        self.is_known = not (self.is_student or self.formula)  # normal, and known but for sigma
        self.case_weights = case_weights
        if case_weights:
            self.formula = replace(self.formula or Formula(None, [()], []), offsets=(case_weights,))
        self.design = Design.of(self.formula, data, durbin) if self.formula else None
        self.is_plain = not self.is_student and self.design is None
        self.log_roots = float(np.log(self.roots()).sum())
        spread *= np.exp(self.log_roots / len(data))
        self.parameters: list[Parameter] = []
        self._constants = {} if sigma is None else {"sigma": sigma}
        if sigma is None:
            default = Prior("HalfNormal", spread)
            self.parameters.append(priors.scalar("sigma", default, spread / 2, bounds=POSITIVE))
        if self.is_student:
            nu = priors.scalar("nu", default_tails(), 8.0, bounds=POSITIVE)
            self.parameters.append(nu)
        if self.design is not None:
            self._add_formula(self.design, priors)

    def roots(self, frame: Frame | None = None) -> Array:
        """Of the case weights, or a lone 1."""
        if not (self.case_weights and self.design):
            return np.ones(1)
        frame = frame or self.design.frame
        weights, fault = (
            frame.numbers(self.case_weights),
            f"{self.case_weights.label} is not positive",
        )
        refuse_rows(weights <= 0, frame.data.index, fault, "Case weights are precisions.")
        return np.sqrt(weights)

    def constants(self, draws: int) -> Values:
        """sigma, where it is known and so is no parameter."""
        return {name: np.full(draws, value) for name, value in self._constants.items()}

    def _add_formula(self, design: Design, priors: PriorChooser) -> None:
        if any(block.copies > 1 for block in design.blocks):
            raise BayespatialError("W(x) in noise= needs fixed weights. Pass them as durbin=.")
        columns = design.matrix()
        self._means, sds = columns.mean(axis=0), columns.std(axis=0)
        self._terms = terms = Coefficients()
        for block, where in design:
            own = terms.add(design.names[where])
            terms.penalise(
                own, block.penalty_names, block.penalties, LOG_SCALE_TERMS / block.size_unit
            )
        terms.assemble({})
        self.fixed, self.penalised = np.flatnonzero(terms.fixed)[1:], np.flatnonzero(~terms.fixed)
        if len(self.fixed):
            defaults = {design.names[j]: Prior("Normal", 0, 1 / sds[j]) for j in self.fixed}
            start, unit = np.zeros(len(self.fixed)), 0.1 / sds[self.fixed]
            self.parameters.append(priors.vector("log_sd", "sd_term", defaults, start, unit=unit))
        if tau := terms.smoothing(priors, "log_sd_tau", "sd_penalty", 1.0):
            names = [design.names[j] for j in self.penalised]
            standard = [Prior("Normal", 0, 1)] * len(names)
            units = Parameter("log_sd_unit", standard, np.zeros(len(names)), "sd_basis", names)
            self.parameters += [tau, replace(units, unit=0.5, reported=False)]

    def columns(self, frame: Frame | None = None) -> Array:
        assert self.design is not None
        columns = self.design.matrix() if frame is None else self.design.columns(frame)
        columns = columns - self._means
        return np.c_[columns, -np.log(self.roots(frame))] if self.case_weights else columns

    def coefficients(self, values: Values) -> Array:
        assert self.design is not None
        out = np.zeros((n_draws(values), self.design.size))
        if len(self.fixed):
            out[:, self.fixed] = values["log_sd"]
        if len(self.penalised):
            precision = self._terms.precision_at(values["log_sd_tau"], self.penalised)
            out[:, self.penalised] = values["log_sd_unit"] / np.sqrt(precision)
        return np.c_[out, np.ones(len(out))] if self.case_weights else out

    def is_estimated(self, values: Values) -> bool:
        """Moment estimators leave out all but sigma. Their noise then counts as plain normal."""
        return all(parameter.name in values for parameter in self.parameters)

    def sd(self, values: Values, columns: Array | None = None) -> Array:
        """Draws by units, or draws by 1 where it is constant. For Student-t noise, the scale."""
        if self.design is None or not (self.is_estimated(values) or self.case_weights):
            return values["sigma"][:, None]
        columns = self.columns() if columns is None else columns
        if not self.is_estimated(values):
            return values["sigma"][:, None] * np.exp(columns[:, -1])
        return values["sigma"][:, None] * np.exp(self.coefficients(values) @ columns.T)

    def log_density(self, standardised: Array, values: Values) -> Array:
        """Of innovations over their sd; the first axis counts draws."""
        nu = values["nu"].reshape(-1, *[1] * (standardised.ndim - 1)) if self.is_student else None
        return student_log_density(standardised**2, nu)

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Array:
        """Standardised innovations, draws by units."""
        shape = (n_draws(values), n)
        if "nu" in values:
            return rng.standard_t(values["nu"][:, None], shape)
        return rng.standard_normal(shape)
