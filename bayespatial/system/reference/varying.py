"""A system's varying coefficients, by local GMM."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice, check_count
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, IdentificationWarning, count, listing, warn
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.equation.clusters import cluster_names
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.system.reference.bandwidths import cross_validate, readings
from bayespatial.system.reference.kernels import Moderators
from bayespatial.system.reference.local_gmm import LocalGMM
from bayespatial.system.reference.moments import (
    Moments,
    errors_of,
    first_stages,
    moderators_of,
    moments_of,
)
from bayespatial.system.reference.three_stage import check_errors, without_rounding
from bayespatial.system.spec import SystemSpec
from bayespatial.terms.rank import dependent_columns

Bandwidths: TypeAlias = Mapping[str, float] | Mapping[str, Mapping[str, float]] | pd.DataFrame


class LocalSolution:
    """`state` is what a saved fit holds, from which the rest follows."""

    rho = None

    def __init__(self, spec: SystemSpec, method: str, state: State) -> None:
        self.state, self.moments = state, list(map(moments_of, spec.equations))
        expressions, self.moderators = moderators_of(spec.equations, spec.ordered)
        self.continuous = [e for e, c in zip(expressions, self.moderators.continuous) if c]
        self._spec = spec

    @cached_property
    def estimators(self) -> list[tuple[LocalGMM, Array]]:
        """One for all the equations, or one for each, with its bandwidths."""
        state, h = self.state, self.state["bandwidths"]
        build = partial(LocalGMM, moderators=self.moderators, weighting=state["weighting"])
        if state["precision"] is not None:
            return [(build(self.moments, precision=state["precision"]), h)]
        if state.get("covariance") is not None:
            return [(build(self.moments, covariance=state["covariance"]), h)]
        return list(zip(_singles(self.moments, self.moderators, state["weighting"]), h[:, None]))

    @cached_property
    def _point(self) -> list[Array]:
        with numerical_work():
            estimates = [b for estimator, h in self.estimators for b in estimator.estimate(h)]
        for equation, b in zip(self._spec.equations, estimates):
            singular = self._spec.data.index[np.isnan(b).any(axis=(1, 2))]
            if len(singular):
                raise BayespatialError(
                    f"Equation {equation.name!r}: the local moments are singular at "
                    f"{count(len(singular), 'row')} (ids {listing(singular)}). Pass wider "
                    "bandwidths=, and keep a continuous moderator out of the formulas, since "
                    "local-linear fitting already holds it."
                )
        return estimates

    def errors(self) -> Array:
        pairs = zip(self.moments, self._point)
        return np.column_stack([m.y - (m.regressors * b[:, 0]).sum(axis=1) for m, b in pairs])

    @cached_property
    def draws(self) -> list[Array]:
        """For each equation: the estimate and its replications, by rows, (level, slopes), terms."""
        state, errors = self.state, self.errors() * np.sqrt(self.state.get("widening", 1.0))
        size = state["bootstrap"] * sum(b.size for b in self._point)
        limits.check_dense(3 * size, "The bootstrap", "Pass a smaller bootstrap=.")
        shifts: list[Array] = []
        with numerical_work():
            for estimator, h in self.estimators:
                own = errors[:, len(shifts) : len(shifts) + len(h)]
                shifts += estimator.wild_bootstrap(
                    h, own, state["bootstrap"], state["clusters"], state["seed"]
                )
        return [np.concatenate([b[None], b + shift]) for b, shift in zip(self._point, shifts)]

    @property
    def bandwidths(self) -> pd.DataFrame:
        """By equation and moderator; missing where an equation lacks one."""
        return self._table(np.where(self.moderators.used, self.state["bandwidths"], np.nan))

    @property
    def moderation(self) -> pd.DataFrame:
        """By equation and moderator: "irrelevant", "linear", "nonlinear" or "left out"."""
        if not self.state.get("is_searched", True):
            raise BayespatialError(
                "Only cross-validated bandwidths say how a moderator acts. Leave bandwidths= out."
            )
        singles = _singles(self.moments, self.moderators, self.state["weighting"])
        each = zip(singles, self.state["bandwidths"], self.draws)
        with numerical_work():
            return self._table([readings(*parts, self.state["clusters"]) for parts in each])

    def _table(self, cells: Any) -> pd.DataFrame:
        names = [equation.name for equation in self._spec.equations]
        return pd.DataFrame(cells, names, list(self.moderators.names))

    def predictor(self) -> Callable[[Array, Array], Array]:
        """From some rows, the responses at others."""
        return partial(_predict, self.estimators)


def _singles(moments: list[Moments], moderators: Moderators, weighting: str) -> list[LocalGMM]:
    """Each equation on its own."""
    each = enumerate(moments)
    return [LocalGMM([m], moderators.of_equation(j), weighting=weighting) for j, m in each]


def _predict(estimators: list[tuple[LocalGMM, Array]], train: Array, test: Array) -> Array:
    share = len(train) / (len(train) + len(test))
    parts = [e.predict(e.moderators.rescaled(h, share), test, train) for e, h in estimators]
    return np.hstack(parts)


def _given_bandwidths(given: Any, names: list[str], moderators: Moderators) -> Array:
    """By moderator, or by equation and then moderator."""
    if isinstance(given, pd.DataFrame):
        given = {name: row.dropna().to_dict() for name, row in given.iterrows()}
    nested = isinstance(given, Mapping) and bool(given) and set(given) <= set(names)
    nested = nested and all(isinstance(value, Mapping) for value in given.values())
    out = np.tile(moderators.widest, (len(names), 1))
    for row, equation, used in zip(out, names, moderators.used):
        wanted = [name for name, has in zip(moderators.names, used) if has or not nested]
        values = given.get(equation, {}) if nested else given
        if not isinstance(values, Mapping) or set(values) != set(wanted):
            where = f"For equation {equation!r}, " * nested
            raise BayespatialError(
                f"{where}bandwidths= takes a number for each of {listing(wanted) or 'none'}, in a "
                f"dict, or such a dict for each of the equations {listing(names)}."
            )
        for k in np.flatnonzero(used):
            h, continuous = values[name := moderators.names[k]], moderators.continuous[k]
            number = isinstance(h, int | float | np.number)
            if not number or not (h > 0 if continuous else 0 <= h <= 1):
                allowed = "positive" if continuous else "between 0 and 1"
                raise BayespatialError(f"The bandwidth of {name} must be {allowed}, not {h!r}.")
            row[k] = h
    return out


def _gains_from_others(moments: list[Moments], moderators: Moderators, errors: Array) -> bool:
    """Only spare instruments can be weighted, and only by a covariance that has an inverse.

    An equation would pick up variation in any moderator that only the others have.
    """
    has_spare = any(m.instruments.shape[1] > m.regressors.shape[1] for m in moments)
    are_alike = len(moments) > 1 and bool(moderators.used.all())
    return are_alike and has_spare and not dependent_columns([errors])


def local_gmm(
    method: str,
    spec: SystemSpec,
    options: ErrorOptions,
    bandwidths: Bandwidths | None = None,
    bootstrap: int = 399,
    weighting: str = "system",
    seed: int | None = None,
    n_jobs: int | None = None,
) -> LocalSolution:
    check_count("bootstrap", bootstrap, 2)
    check_choice("weighting", weighting, ["system", "instruments", "identity"])
    allowed = errors_of(spec, options)
    options.check_one_way(allowed, f"The wild bootstrap of {method!r}")
    if not allowed.is_robust:
        raise BayespatialError(
            f"The wild bootstrap of {method!r} is robust to heteroskedasticity, so it cannot have "
            "robust=False or covariance='classical'. Leave that out; if it is the System's, pass "
            "robust=True here."
        )
    equations, names = spec.equations, cluster_names(options.cluster)
    clusters = spec.groups(names[0])[1] if names else allowed.codes
    moments = list(map(moments_of, equations))
    moderators = moderators_of(equations, spec.ordered)[1]
    if bandwidths is None:
        singles = _singles(moments, moderators, weighting)
        h = np.array(parallel_map(cross_validate, singles, n_jobs, "Bandwidths"))
    else:
        h = _given_bandwidths(bandwidths, [e.name for e in equations], moderators)
    shown = [
        ", ".join(f"{moderators.names[k]} {row[k]:.3g}" for k in np.flatnonzero(used)) or "none"
        for row, used in zip(h, moderators.used)
    ]
    facts = {"bandwidths": "\n".join(f"{e.name}: {text}" for e, text in zip(equations, shown))}
    facts["standard errors"] = f"{bootstrap} wild bootstrap draws"
    facts["intervals"] = allowed.description
    state = {"bandwidths": h, "weighting": weighting, "precision": None, "facts": facts}
    state |= {"bootstrap": bootstrap, "clusters": clusters, "seed": spawn_seeds(seed, 1)[0]}
    state |= {"widening": allowed.widening, "is_searched": bandwidths is None}
    state |= {"first_stage_F": first_stages(equations, moments, allowed)["F"].tolist()}
    fit = LocalSolution(spec, method, state)
    errors = fit.errors()
    if method == "local_gmm_gls":
        held = {name for e in equations for name in e.constant.names}
        if outside := [name for e in equations for name in e.instrument_names if name not in held]:
            warn(
                f"GMM-GLS takes each instrument to be uncorrelated with every equation's error, "
                f"but no formula holds {listing(outside)}. Add each to the equation of the "
                'variable that it moves, or use "local_gmm".',
                IdentificationWarning,
            )
        check_errors(spec, errors)
        precision = np.linalg.inv(errors.T @ errors / len(errors))
        fit = LocalSolution(spec, method, state | {"precision": precision})
    elif weighting == "system" and _gains_from_others(
        moments, moderators, without_rounding(spec, errors)
    ):
        facts["weighting"] = "across equations, by the covariance of first-step errors"
        fit = LocalSolution(spec, method, state | {"covariance": errors.T @ errors / len(errors)})
    _ = fit.draws  # a bootstrap that is too large is an error now
    return fit
