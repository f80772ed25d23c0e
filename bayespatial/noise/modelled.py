"""log sd_i = log sigma + (c_i - mean c)' log_sd, so that sigma is that of a typical unit.

Case weights divide the variances, and sigma is then that of a unit of weight 1.
"""

from dataclasses import replace
from functools import cached_property
from types import ModuleType

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.base.checks import refuse_rows
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.noise.base import FrameOf, Noise, Scores
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.coefficients import Coefficients
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.design import Design
from bayespatial.terms.formula import Formula
from bayespatial.terms.frame import Frame

LOG_SCALE_TERMS = 0.5  # how much a term typically moves the log of the scale


class ModelledNoise(Noise):
    """The formula's offset, if it has one, is the case weights."""

    def __init__(
        self, tails: str, priors: PriorChooser, spread: float, formula: Formula, design: Design
    ) -> None:
        self.formula, self.design = formula, design
        self.case_weights = next(iter(formula.offsets), None)
        self.log_roots = float(np.log(self.roots()).sum())
        super().__init__(tails, priors, spread * np.exp(self.log_roots / design.n))
        if any(block.copies > 1 for block in design.blocks):
            raise BayespatialError("W(x) in noise= needs fixed weights. Pass them as durbin=.")
        columns = design.matrix()
        self._means, sds = columns.mean(axis=0), columns.std(axis=0)
        self._terms = terms = Coefficients()
        for block, where in design:
            unit = LOG_SCALE_TERMS / block.size_unit
            terms.penalise(
                terms.add(design.names[where]), block.penalty_names, block.penalties, unit
            )
        terms.assemble({})
        self.fixed, self.penalised = np.flatnonzero(terms.fixed)[1:], np.flatnonzero(~terms.fixed)
        if len(self.fixed):
            defaults = {design.names[j]: Prior("Normal", 0, 1 / sds[j]) for j in self.fixed}
            start, units = np.zeros(len(self.fixed)), 0.1 / sds[self.fixed]
            self.parameters.append(priors.vector("log_sd", "sd_term", defaults, start, unit=units))
        if tau := terms.smoothing(priors, "log_sd_tau", "sd_penalty", 1.0):
            names = [design.names[j] for j in self.penalised]
            standard = [Prior("Normal", 0, 1)] * len(names)
            scores = Parameter("log_sd_unit", standard, np.zeros(len(names)), "sd_basis", names)
            self.parameters += [tau, replace(scores, unit=0.5, reported=False)]
            centred = (columns - self._means)[:, self.penalised]
            information = 2 * centred.T @ centred  # a normal row has 2 on its log sd
            self.scores = Scores(scores.name, tau, terms.penalties[:, self.penalised], information)

    def roots(self, frame: Frame | None = None) -> Array:
        if not self.case_weights:
            return np.ones(1)
        frame = frame or self.design.frame
        weights = frame.numbers(self.case_weights)
        fault = f"{self.case_weights.label} is not positive"
        refuse_rows(weights <= 0, frame.data.index, fault, "Case weights are precisions.")
        return np.sqrt(weights)

    def _columns_at(self, frame: Frame) -> Array:
        """The last is the case weights' part of the log scale."""
        known = np.broadcast_to(-np.log(self.roots(frame)), frame.n)
        return np.c_[self.design.columns(frame) - self._means, known]

    @cached_property
    def _columns(self) -> Array:
        return self._columns_at(self.design.frame)

    def _coefficients(self, values: Values) -> Array:
        out = np.zeros((n_draws(values), self.design.size + 1))
        out[:, -1], is_estimated = 1.0, self.is_estimated(values)
        if is_estimated and len(self.fixed):
            out[:, self.fixed] = values["log_sd"]
        if is_estimated and len(self.penalised):
            precision = self._terms.precision_at(values["log_sd_tau"], self.penalised)
            out[:, self.penalised] = values["log_sd_unit"] / np.sqrt(precision)
        return out

    def sd(self, values: Values, rows: Positions = ALL, frame_of: FrameOf | None = None) -> Array:
        if not (self.case_weights or self.is_estimated(values)):
            return super().sd(values)
        frame = frame_of(self.design) if frame_of else self.design.frame
        columns = self._columns if frame is self.design.frame else self._columns_at(frame)
        return values["sigma"][:, None] * np.exp(self._coefficients(values) @ columns[rows].T)

    def graph(self, tensors: Values, pt: ModuleType) -> Array:
        columns = self._columns
        log_sd = columns[:, -1]
        if len(self.fixed):
            log_sd = log_sd + pt.dot(columns[:, self.fixed], tensors["log_sd"])
        if len(self.penalised):
            penalties = self.design.penalties[:, self.penalised]
            precision = (penalties / tensors["log_sd_tau"][:, None] ** 2).sum(axis=0)
            scaled = tensors["log_sd_unit"] / pt.sqrt(precision)
            log_sd = log_sd + pt.dot(columns[:, self.penalised], scaled)
        return tensors["sigma"] * pt.exp(log_sd)

    def extrapolated(self, frame_of: FrameOf) -> list[str]:
        return self.design.extrapolated(frame_of(self.design))
