"""A system's endogenous variables in standard units, and each equation's part in them."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.system.equation import Equation
from bayespatial.terms.smooth import Smooth


class Columns:
    """Those of one equation's design, by their roles. `at` is its response's place.

    A varying coefficient's straight `line` is shrunk like its curvature. `levels` are the other
    unpenalised columns that are exogenous. For each endogenous regressor, by its place, `slopes`
    turn coefficients into its effect at each row, and `constant` is those that make that 1.
    """

    def __init__(self, equation: Equation, places: dict[str, int]) -> None:
        self.equation, self.at, design = equation, places[equation.response.label], equation.design
        self.line = np.zeros(design.size, dtype=bool)
        for block, where in design:
            if isinstance(block, Smooth) and block.by:
                varies = np.ptp(block.function_columns(design.frame), axis=0) > 1e-9
                self.line[where] = varies & design.unpenalised[where]
        is_free, is_endogenous = (
            design.unpenalised & ~self.line,
            equation.endogenous_columns(design),
        )
        self.levels, self.slopes, self.constant = np.flatnonzero(is_free & ~is_endogenous), {}, {}
        for variable, slopes in zip(equation.endogenous, equation.links(design)):
            free, constant = is_free & slopes.any(axis=0), np.zeros(design.size)
            constant[free] = np.linalg.lstsq(slopes[:, free], np.ones(design.n))[0].round(12)
            if np.abs(slopes @ constant - 1).max() > 1e-6:
                raise BayespatialError(
                    f"Equation {equation.name!r} holds {variable.label} only in a product. Add "
                    f'it as a term of its own too, or pass likelihood="full".'
                )
            at = places[variable.label]
            self.slopes[at], self.constant[at] = slopes, constant

    def name_of_link(self, at: int) -> str:
        return self.equation.design.names[int(np.abs(self.constant[at]).argmax())]


class Responses:
    """They stand in the order of their names, so that of the equations changes nothing.

    `raw` is `offset + unit * y`. An endogenous regressor that has no equation is one more, and
    `extra` lists those. `links` are the pairs of places of the cross-effects: to, and from.
    """

    def __init__(self, equations: list[Equation]) -> None:
        every = {v.label: (v, e) for e in equations for v in (e.response, *e.endogenous)}
        self.labels, design = sorted(every), equations[0].design
        places = {label: k for k, label in enumerate(self.labels)}
        self.columns = sorted((Columns(e, places) for e in equations), key=lambda c: c.at)
        self.size, self.n = len(places), design.n
        self.extra = sorted(set(places.values()) - {columns.at for columns in self.columns})
        self.shown = [*(places[e.response.label] for e in equations), *self.extra]
        self.links = [(c.at, source) for c in self.columns for source in sorted(c.slopes)]
        effects = {
            frozenset(e.design.absorbed.labels if e.design.absorbed else ()) for e in equations
        }
        if len(effects) > 1:
            raise BayespatialError(
                "Each response feels the others' fixed effects, so give every equation the same "
                f"fe() terms: {listing(sorted(frozenset.union(*effects)))}."
            )
        self.projection = self.columns[0].equation.design.projection
        self.is_centred = all(e.design.intercept is not None for e in equations)
        pairs = (every[label] for label in self.labels)
        self.raw = np.column_stack([e.design.frame.numbers(variable) for variable, e in pairs])
        left = self.within(self.raw)
        self.offset, self.unit = self.raw - left, np.sqrt((left**2).mean(axis=0))
        self.y = left / self.unit

    def within(self, columns: Array) -> Array:
        """Less the fixed effects, or else the means if every equation has an intercept."""
        if self.projection:
            return self.projection.within(columns)
        return columns - columns.mean(axis=0) * self.is_centred

    def standard(self, columns: Array) -> Array:
        """Without those that are left empty."""
        left = self.within(columns)
        sizes = np.sqrt((left**2).mean(axis=0))
        is_left = sizes > 1e-9 * np.abs(columns).max(axis=0, initial=0)
        return left[:, is_left] / sizes[is_left]

    def placing(self) -> Array:
        """Links by responses by responses, so that Lambda is the links' tensor product with it."""
        out = np.zeros((len(self.links), self.size, self.size))
        for cell, link in zip(out, self.links):
            cell[link] = 1.0
        return out
