"""A system's reference estimates, with the methods of its posterior."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.errors import (
    BayespatialError,
    check_count,
    count,
    listing,
    warn,
)
from bayespatial.base.parallel import one_thread, parallel_map, spawn_seeds
from bayespatial.system.model import System
from bayespatial.system.reference.local_gmm import LocalGMM
from bayespatial.system.reference.moments import moderators_of, moments_of
from bayespatial.system.reference.three_stage import residuals, stacked_least_squares
from bayespatial.system.results.fit import SystemFit, check_labels, system_from_state
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression

_SIMULATED = 2000  # draws from the estimates' normal distribution, for impacts
_SPLITS_A_TASK = 50


class SystemEstimate(SystemFit):
    """2SLS or 3SLS. `covariance` is that of the coefficients."""

    _kind, _has_point = "system_estimate", True

    def __init__(self, system: System, method: str, state: dict[str, Any]) -> None:
        super().__init__(system)
        self.method, self._state = method, state
        self._designs = [equation.constant for equation in self._equations]
        self._moments = [moments_of(equation, method) for equation in self._equations]
        self._labels = [f"{e.name}: {name}" for e in self._equations for name in e.constant.names]

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._state["covariance"], self._labels, self._labels)

    @cached_property
    def _draws(self) -> list[Array]:
        """The estimate, then normal draws that have exactly its covariance."""
        estimate, covariance = self._state["coefficients"], self._state["covariance"]
        sd = np.sqrt(np.diag(covariance)) + 1e-300
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T * sd
        z = np.random.default_rng(0).standard_normal((max(_SIMULATED, 2 * len(sd)), len(sd)))
        z -= z.mean(axis=0)
        z = np.linalg.solve(np.linalg.cholesky(z.T @ z / (len(z) - 1)), z.T).T
        edges = np.cumsum([design.size for design in self._designs])[:-1]
        return np.split(np.vstack([estimate, estimate + z @ root]), edges, axis=1)

    def _apply(self, j: int, columns: Array) -> Array:
        limits.check_dense(
            3 * len(self._draws[j]) * len(columns), "A table by row", "Use fewer rows."
        )
        return self._draws[j] @ columns.T

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        raise BayespatialError(f"{self.method!r} has constant coefficients, so no derivatives.")

    def _averages(self) -> Array:
        return np.hstack(self._draws)

    def _errors(self) -> Array:
        return residuals(self._moments, self._state["coefficients"])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Coefficients (if they vary, their means), the errors, and weak-instrument statistics."""
        errors, names = self._errors(), [equation.name for equation in self._equations]
        moments = errors.T @ errors / len(errors)
        sigma = np.sqrt(np.diag(moments))
        extra = {f"{name}: sigma": value for name, value in zip(names, sigma)}
        for a, b in zip(*np.triu_indices(len(names), 1)):
            extra[f"corr[{names[a]}, {names[b]}]"] = moments[a, b] / (sigma[a] * sigma[b])
        table = self._table(self._averages(), self._labels, prob)
        return self._with_strength(pd.concat([table, pd.Series(extra).to_frame("estimate")]))

    def _predictor(self) -> Any:
        return partial(_predict_constant, self._moments, self._state["form"])

    def goodness_of_fit(
        self,
        splits: int = 1000,
        *,
        share: float = 0.8,
        seed: int | None = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """R2 in the sample, and R2 and the average squared prediction error (ASPE) outside it.

        R2 is the squared correlation of a response with its right-hand side. Each split fits a
        random `share` of the rows and predicts the rest (McCloud et al., section 4.5). A few
        splits can dominate the mean ASPE, so its median is given too.
        """
        check_count("splits", splits)
        y = np.column_stack([m.y for m in self._moments])
        least = max(m.instruments.shape[1] for m in self._moments) + 1
        if not least <= share * len(y) <= len(y) - 3:
            raise BayespatialError(
                f"share={share!r} must leave {least} rows to fit, and 3 to predict."
            )
        seeds = spawn_seeds(seed, splits)
        tasks = [
            seeds[start : start + _SPLITS_A_TASK] for start in range(0, splits, _SPLITS_A_TASK)
        ]
        scores = np.concatenate(
            parallel_map(partial(_score_splits, self._predictor(), y, share), tasks, n_jobs)
        )
        fine = np.isfinite(scores[:, 1]).all(axis=1)
        if not fine.all():
            warn(
                f"The moments were singular in {int((~fine).sum()):,} of {count(splits, 'split')}, "
                "and those are left out."
            )
        r2, aspe = scores[fine].swapaxes(0, 1)
        columns = {
            "r2": _squared_correlation(y, y - self._errors()),
            "r2_out": r2.mean(axis=0),
            "aspe": aspe.mean(axis=0),
            "aspe_median": np.median(aspe, axis=0),
        }
        return pd.DataFrame(columns, index=[equation.name for equation in self._equations])

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.system._description() | self._state["facts"]
        caution = self._weak_instruments()
        return f"Estimate of a system: {self.method}", facts | (
            {"caution": caution} if caution else {}
        )

    def _to_state(self) -> dict[str, Any]:
        state = {"system": self._system_state(), "method": self.method, "state": self._state}
        return state | {"labels": self._labels}

    @classmethod
    def _from_state(cls, state: dict[str, Any], idata: Any) -> "SystemEstimate":
        fit = cls(system_from_state(state["system"]), state["method"], state["state"])
        check_labels(state.get("labels", fit._labels), fit._labels)  # the first files have none
        return fit


class LocalEstimate(SystemEstimate):
    """Local-linear GMM. Its intervals are the estimate plus and minus bootstrap standard errors."""

    _kind = "system_local_estimate"

    def __init__(self, system: System, method: str, state: dict[str, Any]) -> None:
        super().__init__(system, method, state)
        expressions, self._moderators = moderators_of(self._equations, system._ordered)
        self._continuous = [e for e, c in zip(expressions, self._moderators.continuous) if c]

    @property
    def bandwidths(self) -> pd.DataFrame:
        """By equation and moderator. A category's is 1 where it is smoothed away."""
        names = [equation.name for equation in self._equations]
        return pd.DataFrame(self._state["bandwidths"], names, list(self._moderators.names))

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients' means over the rows."""
        return pd.DataFrame(self._averages()[1:], columns=self._labels).cov()

    @cached_property
    def _estimators(self) -> list[tuple[LocalGMM, Array]]:
        """One for all the equations, or one for each, with its bandwidths."""
        state, h = self._state, self._state["bandwidths"]
        build = partial(LocalGMM, moderators=self._moderators, weighting=state["weighting"])
        if state["precision"] is not None:
            return [(build(self._moments, precision=state["precision"]), h)]
        return [(build([moments]), h[[j]]) for j, moments in enumerate(self._moments)]

    @cached_property
    def _point(self) -> list[Array]:
        with one_thread():
            estimates = [b for estimator, h in self._estimators for b in estimator.estimate(h)]
        for equation, b in zip(self._equations, estimates):
            singular = self.system._data.index[np.isnan(b).any(axis=(1, 2))]
            if len(singular):
                raise BayespatialError(
                    f"Equation {equation.name!r}: the local moments are singular at "
                    f"{count(len(singular), 'row')} (ids {listing(singular)}). Pass wider "
                    "bandwidths=, and keep a continuous moderator out of the formulas, since "
                    "local-linear fitting already holds it."
                )
        return estimates

    def _errors(self) -> Array:
        pairs = zip(self._moments, self._point)
        return np.column_stack([m.y - (m.regressors * b[:, 0]).sum(axis=1) for m, b in pairs])

    @cached_property
    def _draws(self) -> list[Array]:
        """For each equation: the estimate and its replications, by rows, (level, slopes), terms."""
        state, errors = self._state, self._errors()
        size = state["bootstrap"] * sum(b.size for b in self._point)
        limits.check_dense(3 * size, "The bootstrap", "Pass a smaller bootstrap=.")
        shifts: list[Array] = []
        with one_thread():
            for estimator, h in self._estimators:
                own = errors[:, len(shifts) : len(shifts) + len(h)]
                shifts += estimator.wild_bootstrap(
                    h, own, state["bootstrap"], state["clusters"], state["seed"]
                )
        return [np.concatenate([b[None], b + shift]) for b, shift in zip(self._point, shifts)]

    def _apply(self, j: int, columns: Array) -> Array:
        return np.einsum("snm,nm->sn", self._draws[j][:, :, 0], columns)

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        return self._draws[j][
            :, :, 1 + self._continuous.index(moderator), self._designs[j].names.index(term)
        ]

    def _slope(self, j: int, variable: Expression) -> Array:
        out, design = super()._slope(j, variable), self._designs[j]
        for d, moderator in enumerate(self._continuous, start=1):
            inner = design.frame.slope(moderator, variable)
            if inner is not None:
                out += inner * np.einsum("snm,nm->sn", self._draws[j][:, :, d], design.matrix())
        return out

    def _variable_designs(self) -> list[Design]:
        return [equation.design for equation in self._equations]

    def _averages(self) -> Array:
        return np.hstack([draws[:, :, 0].mean(axis=1) for draws in self._draws])

    def _new_rows(self, new: pd.DataFrame, kind: str) -> pd.DataFrame:
        raise BayespatialError(
            "Local GMM has coefficients at the fitted rows only. goodness_of_fit() scores it on "
            "rows held out, and a posterior predicts new ones."
        )

    def _predictor(self) -> Any:
        return partial(_predict_local, self._estimators)


def _squared_correlation(y: Array, fitted: Array) -> Array:
    y, fitted = y - y.mean(axis=0), fitted - fitted.mean(axis=0)
    with np.errstate(invalid="ignore"):
        return (y * fitted).sum(axis=0) ** 2 / ((y**2).sum(axis=0) * (fitted**2).sum(axis=0))


def _score_splits(predict: Any, y: Array, share: float, seeds: list[int]) -> Array:
    scores = []
    for seed in seeds:
        train, test = np.split(
            np.random.default_rng(seed).permutation(len(y)), [round(share * len(y))]
        )
        fitted = predict(train, test)
        scores.append(
            [_squared_correlation(y[test], fitted), ((y[test] - fitted) ** 2).mean(axis=0)]
        )
    return np.array(scores)


def _predict_constant(moments: list, form: str, train: Array, test: Array) -> Array:
    held_out = [m.take(test) for m in moments]
    y = np.column_stack([m.y for m in held_out])
    if not all(m.regressors[train].any(axis=0).all() for m in moments):
        return y * np.nan
    try:
        return y - residuals(
            held_out, stacked_least_squares([m.take(train) for m in moments], form)[0]
        )
    except np.linalg.LinAlgError:
        return y * np.nan


def _predict_local(estimators: list[tuple[LocalGMM, Array]], train: Array, test: Array) -> Array:
    share = len(train) / (len(train) + len(test))
    return np.hstack(
        [e.predict(e.moderators.rescaled(h, share), test, train) for e, h in estimators]
    )
