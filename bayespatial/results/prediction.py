"""Predictions for the fitted units, and for units that join them."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial import rows
from bayespatial.arrays import Array, blocks
from bayespatial.errors import BayespatialError, listing, warn
from bayespatial.priors import Values
from bayespatial.results.conditional import Operator
from bayespatial.results.multiplier import multiply
from bayespatial.spec.layout import take
from bayespatial.spec.noise import parse_noise
from bayespatial.spec.spec import Spec
from bayespatial.terms.formula import Formula
from bayespatial.terms.frame import Frame
from bayespatial.weights.ids import positions
from bayespatial.weights.logdet import sparse_lu
from bayespatial.weights.spectrum import extreme_eigenvalue

GIBBS_SWEEPS = 12


class World:
    """The units that a prediction involves, with their weights and regressors.

    `wanted` are the positions of the units to report. The first `spec.n` units are the fitted
    ones, unless the new units stand alone.
    """

    def __init__(self, spec: Spec, new: Any = None, weights: Any = None, kind: str = "") -> None:
        self.spec, self.frame = spec, spec.design.frame
        self.dependence, self.ids = dict(spec.dependence), spec.ids
        self.wanted, self.labels, self.alone = np.arange(spec.n), spec.ids, False
        if new is None and weights is not None:
            raise BayespatialError("weights= goes with new units. Pass those as new=.")
        if new is not None:
            self._add(new, weights, kind)
        self.n = self.frame.n
        self.lag, self.error = self.dependence.get("lag"), self.dependence.get("error")

    def _add(self, new: Any, weights: Any, kind: str) -> None:
        spec = self.spec
        named = spec.id is not None and spec.id in getattr(new, "columns", [])
        table = rows.identified(new, spec.id if named else None)
        formulas = [Formula(None, spec.formula.terms, spec.formula.lagged), spec.varying]
        formulas += [parse_noise(spec.noise.text)[1]] if kind != "trend" else []
        formulas += list(spec.instruments.values()) if kind == "conditional" else []
        table = rows.used_columns(table, [c for f in formulas if f for c in f.columns])
        if table.isna().any(axis=None):
            gaps = table.isna()
            raise BayespatialError(
                f"new= has missing values in {listing(table.columns[gaps.any().to_numpy()])} (ids "
                f"{listing(table.index[gaps.any(axis=1).to_numpy()])}). Fill them in or drop them."
            )
        self.labels = table.index
        lags_x = spec.has_durbin_terms or "W(" in str(spec.options["instruments"]) + spec.noise.text
        self.alone = not spec.dependence or (kind == "trend" and not lags_x)
        if self.alone:
            self.dependence, self.ids, self.wanted = {}, table.index, np.arange(len(table))
        else:
            table = self._merged(table, kind)
            self._extend_weights(weights)
        durbin = next(
            (self.dependence[r] for r in ("durbin", "lag", "error") if r in self.dependence), None
        )
        self.frame = spec.design.frame_for(table, durbin.family if durbin else None)
        for sentence in spec.design.extrapolated(self.frame):
            warn(sentence)

    def _merged(self, table: pd.DataFrame, kind: str) -> pd.DataFrame:
        """The fitted rows and then the new ones. A fitted id takes its regressors from `table`."""
        spec = self.spec
        rows.check_unique(table.index)
        self.wanted = positions(table.index, spec.ids)
        fresh = self.wanted < 0
        self.wanted[fresh] = spec.n + np.arange(fresh.sum())
        both = pd.concat([spec.data[table.columns], table])
        source = np.r_[: spec.n, np.zeros(fresh.sum(), dtype=int)]
        source[self.wanted] = spec.n + np.arange(len(table))
        self.ids = spec.ids.append(table.index[fresh])
        merged = both.iloc[source].set_axis(self.ids)
        changed = (merged.iloc[: spec.n].to_numpy() != both.iloc[: spec.n].to_numpy()).any(axis=1)
        if changed.any() and (
            kind == "conditional"
            or fresh.any()
            or isinstance(table.index, pd.RangeIndex)
            and len(table) != spec.n
        ):
            raise BayespatialError(
                f"new= reuses ids of fitted units ({listing(spec.ids[changed])}) with other "
                "regressors. Give new units ids of their own. For a what-if on fitted units, pass "
                'those alone, with kind="reduced".'
            )
        return merged

    def _extend_weights(self, weights: Any) -> None:
        spec = self.spec
        if weights is None and len(self.ids) == spec.n:
            return
        if weights is None:
            weights = spec.sources()
            if any((positions(self.ids, d.ids) < 0).any() for d in spec.whole.values()):
                raise BayespatialError(
                    f"The new units ({listing(self.ids[spec.n :])}) are not in the model's "
                    "weights. Pass weights= built in the same way on the old and the new units."
                )
        if not isinstance(weights, dict):
            first, *others = (d.family for d in spec.dependence.values())
            if any(
                f.size != first.size
                or abs(f.sparse(np.ones(f.size)) - first.sparse(np.ones(f.size))).max() > 1e-12
                for f in others
            ):
                raise BayespatialError(
                    "The model has different matrices, so weights= must be a dict with the keys "
                    f"{listing(map(repr, spec.dependence))}."
                )
            weights = dict.fromkeys(spec.dependence, weights)
        if set(weights) != set(spec.dependence):
            raise BayespatialError(
                f"weights= needs the keys {listing(map(repr, spec.dependence))}."
            )
        for role, fitted in spec.dependence.items():
            source = weights[role]
            self.dependence[role] = fitted.extended(source, self.ids)
            if (extra := len(getattr(source, "ids", self.ids)) - len(self.ids)) > 0:
                warn(
                    f"The weights hold {extra:,} units that are neither fitted nor in new=. They "
                    "are left out, and the weights renormalised."
                )

    def check_stable(self, values: Values) -> None:
        """More units can raise the spectral radius of weights that are not normalised by it."""
        if self.lag and self.lag.learned and self.lag is not self.spec.lag:
            for s in np.argsort(-np.abs(values["rho"]))[:5]:
                links = self.lag.family.sparse(self.spec.theta(values)[s])
                if abs(extreme_eigenvalue(links)) >= 1:
                    raise BayespatialError(
                        "With the new units the fitted weights are explosive. Fit the model with "
                        'all the units, or predict with kind="trend".'
                    )

    def trend(self, values: Values) -> Array:
        """C b, draws by units."""
        design, b = self.spec.design, self.spec.weights_on_columns(values)
        if self.frame is design.frame:
            return design.times(b.T).T
        return np.hstack([b @ design.columns(self.frame, r).T for r in blocks(self.n, design.size)])

    def _other_frame(self, design: Any) -> Frame:
        return design.frame_for(self.frame.data, self.frame.durbin)

    def sd(self, values: Values) -> Array:
        noise = self.spec.noise
        return noise.sd(
            values, noise.columns(self._other_frame(noise.design)) if noise.design else None
        )

    def controls(self, values: Values) -> Array | float:
        out: Array | float = 0.0
        for k, stage in enumerate(self.spec.stages if "control" in values else []):
            first = stage.regression
            fitted = (
                first.gathered(values) @ first.design.columns(self._other_frame(first.design)).T
            )
            out = out + values["control"][:, [k]] * (self.frame.numbers(stage.expression) - fitted)
        return out

    def spread(self, values: Values, innovations: Array) -> Array:
        """What innovations add to the outcomes."""
        return multiply(self.lag, values, multiply(self.error, values, innovations, "lambda"))

    def noise(self, values: Values, rng: np.random.Generator) -> Array:
        return self.sd(values) * self.spec.noise.draw(values, self.n, rng)

    def replicate(self, values: Values, rng: np.random.Generator) -> Array:
        """Outcomes drawn afresh, given the regressors and instruments."""
        innovations = self.noise(values, rng) + self.controls(values)
        errors = multiply(self.error, values, innovations, "lambda")
        return multiply(self.lag, values, self.trend(values) + errors)

    def reduced(self, values: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """S C b, and a draw of the outcome if the regressors were set to these values."""
        self.check_stable(values)
        mean, innovations = multiply(self.lag, values, self.trend(values)), self.noise(values, rng)
        if "control" in values:  # first-stage errors, which the regressors no longer reveal
            units = rng.integers(0, self.spec.n, self.n)
            innovations += self.spec.controls(values, units)
        return mean[:, self.wanted], (mean + self.spread(values, innovations))[:, self.wanted]

    def conditional(self, values: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mean and a draw of the new units' outcomes, given the fitted units' ones."""
        spec, target = self.spec, self.trend(values)
        if self.alone:
            mean = target + self.controls(values)
            return mean, mean + self.noise(values, rng)
        self.check_stable(values)
        operator = Operator(self.n, self.lag, self.error)
        weights = operator.weights(values)
        if self.error:
            target -= values["lambda"][:, None] * self.error.family.lag(target.T).T
        target += self.controls(values)
        sds = np.broadcast_to(self.sd(values), target.shape)
        means, draws = np.empty((2, len(target), self.n - spec.n))
        touched = np.unique(operator.transposed.pattern[spec.n :].indices)
        for s in range(len(target)):
            matrix = operator.transposed.sparse(weights[s])
            gap = (target[s] - spec.y @ matrix[: spec.n])[touched] / sds[s, touched]
            columns = matrix[spec.n :][:, touched] / sds[s, touched]
            nu = values["nu"][s] if "nu" in values else None
            means[s], draws[s] = _solve_for_new(sp.csr_array(columns), gap, nu, rng)
        order = self.wanted[self.wanted >= spec.n] - spec.n
        return means[:, order], draws[:, order]


def _solve_for_new(
    columns: Any, gap: Array, nu: float | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """y given that y @ columns - gap is standard noise.

    Least squares on a perturbed target is an exact normal draw. Student-t noise is a scale mixture
    of normals, so a few Gibbs sweeps over the scales do the same for it.
    """
    root, means = np.ones(len(gap)), []
    for _ in range(1 if nu is None else GIBBS_SWEEPS):
        scaled = columns.copy()
        scaled.data *= root[scaled.indices]
        targets = (root * gap)[:, None] + np.c_[0 * gap, rng.standard_normal(len(gap))]
        mean, draw = sparse_lu(scaled @ scaled.T).solve(scaled @ targets).T
        means.append(mean)
        if nu is not None:
            root = np.sqrt(rng.chisquare(nu + 1, len(gap)) / (nu + (draw @ columns - gap) ** 2))
    return np.mean(means[len(means) // 2 :], axis=0), draw


def in_blocks(method: Any, values: Values, n: int, *arguments: Any) -> list[Array]:
    """A method's arrays of draws by units, computed a few draws at a time."""
    parts = [method(take(values, d), *arguments) for d in blocks(len(values["sigma"]), n)]
    parts = [part if isinstance(part, tuple) else (part,) for part in parts]
    return [np.vstack(column) for column in zip(*parts)]
