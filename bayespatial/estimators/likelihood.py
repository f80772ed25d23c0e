"""What ML and REML share: the maximum of a profile likelihood, as a solution."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.encoding import State
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    listing,
    warn,
)
from bayespatial.equation.spec import Spec
from bayespatial.estimators.adjustment import (
    Adjust,
    checked_adjustment,
    described,
    lag_adjustment,
    moves,
)
from bayespatial.estimators.dynamic import Corrected, Correction
from bayespatial.estimators.profile import PenalisedFit, Profile, criteria
from bayespatial.estimators.robust import robust_covariance
from bayespatial.estimators.solution import Solution, flatten, normal_solution, sds_of
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian.covariance import mapped
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.optimize import Mode

_FLAT = 20  # a standard error of log tau beyond which tau is 0


def values_of(spec: Spec, fit: PenalisedFit, coefficients: Array, **dependence: Array) -> Values:
    """One draw under a posterior's names, but with the coefficients last and in one piece."""
    values, main = {**dependence, "sigma": np.sqrt(fit.variance)}, spec.main
    if main.tau:
        edf = fit.edf
        if len(fit.random_edf):
            edf, members = np.zeros(main.size), main.penalties[:, main.grouped]
            members = members[members.any(axis=1)]
            edf[~main.grouped] = fit.edf
            edf[main.grouped] = fit.random_edf / members.sum(axis=1) @ members
        values["edf"] = [edf[p.coefficients].sum() for p in main.parts if p.has_edf]
        values["tau"] = np.sqrt(fit.variance / fit.smoothing[: main.tau.size])
    return {name: np.array([v]) for name, v in {**values, "coefficients": coefficients}.items()}


def _settled(profile: Profile, mode: Mode) -> Mode:
    """Rounding decides where the search stops as a tau nears 0, so such a tau goes all the way."""
    point, covariance = mode.point.copy(), mode.covariance.copy()
    for j in range(profile.n_dependence, len(point)):
        further = point + 14.0 * (np.arange(len(point)) == j)  # a thousandth of that tau
        is_flat = (variance := covariance[j, j]) > (2 * _FLAT) ** 2
        if is_flat and profile(further[None])[0] > mode.value - 1e-6:
            point, covariance[j], covariance[:, j] = further, 0, 0
            covariance[j, j] = variance
    return Mode(point, mode.value, covariance)


class Maximum:
    """`values` are the estimates, less the effects of groups. Their `covariance` is by the delta
    method from the profile's curvature."""

    def __init__(self, spec: Spec, stack: Stack, restricted: bool, adjust: bool | None) -> None:
        self._stack = stack
        self.spec, self.adjust = spec, adjust
        # Centred random effects would lose their mean, as only the restricted likelihood does.
        whole = None if restricted else np.flatnonzero(~spec.design.ungrouped.unpenalised)
        self._products, self._shift = stack.plain_products(whole)
        self._profile = profile = self._profile_of(restricted, self.adjust)
        mode, design = _settled(profile, profile.maximise()), spec.design.ungrouped
        self._intercept = spec.design.intercept  # linear terms stand before any grouped column
        size, spatial = design.size, profile.n_dependence
        self._uncentre = uncentre = np.eye(size)
        if self._intercept is not None:
            uncentre[self._intercept] -= self._shift[:size]
        self.values, self.fit = self._at(mode.point)
        self._point, self._is_marginal = mode.point, not restricted and spec.main.tau is not None
        centre, steps = flatten(self.values), 1e-5 * np.eye(len(mode.point))
        moved = [flatten(self._at(mode.point + step)[0]) - centre for step in steps]
        slopes, first = np.reshape(moved, (-1, len(centre))), len(centre) - size
        self.covariance = slopes.T @ mode.covariance @ slopes / 1e-10
        self.covariance[spatial, spatial] += self.fit.variance / (2 * profile.df)
        self.covariance[first:, first:] += uncentre @ self.fit.covariance @ uncentre.T

    def observed_covariance(self, values: Values) -> Array:
        """At values near the maximum, of which only the noise's variance counts."""
        return self.covariance * (values["sigma"] / self.values["sigma"]) ** 2

    def _profile_of(self, restricted: bool, adjust: bool | None) -> Profile:
        """Integrating coefficients out adjusts sigma and lambda, and leaves rho to be adjusted."""
        spec = self.spec
        penalties = spec.design.penalties[:, ~spec.design.grouped]
        how = restricted or bool(adjust), adjust is None, lag_adjustment(spec, adjust)
        return Profile(self._products, penalties, spec.autoregressions, *how)

    def _levels(self, values: Values) -> Array:
        """What centring y - rho W y took off each coefficient, for each rho."""
        size, rho = len(self._uncentre), self.spec.lag.within_period.rhos(values)
        lags = self._shift[size + 1 :]
        out = np.zeros((size, len(rho)))
        if self._intercept is not None:
            out[self._intercept] = self._shift[size] - (rho * lags).sum(axis=1)
        if control := self.spec.level_control:
            out[control.columns] = control.means(values).T
        return out

    def _at(self, point: Array) -> tuple[Values, PenalisedFit]:
        fit = self._profile.fit(point)
        levels = self._levels({name: np.array([x]) for name, x in fit.dependence.items()})[:, 0]
        coefficients = self._uncentre @ fit.coefficients + levels
        return values_of(self.spec, fit, coefficients, **fit.dependence), fit

    def criteria(self) -> State:
        """Unless adjust=False, the likelihood is that of the data less the fe() terms' fit."""
        spec, rank, fit, n = self.spec, self.spec.effects.absorbed_df, self.fit, self.spec.n_seen
        if self._is_marginal:  # the random effects are integrated out, and each term has a variance
            fit = self._profile.marginal(self._point, fit)
        fit = replace(fit, jacobian=fit.jacobian + spec.noise.log_roots)
        if not rank or self.adjust is False:
            if not self._is_marginal:
                unseen = spec.effects.log_ratio_of_unseen(self.values, 1)[0]
                fit = replace(fit, jacobian=fit.jacobian + unseen)
            return criteria(fit, n, rank) | {"n_effective": n, "adjust": self.adjust}
        jacobian = fit.jacobian
        if self._profile.adjustment:
            logdet = spec.lag.logdet(self.values)
            jacobian -= self._profile.adjustment(self.values, logdet, absorbed_only=True)[0]
        if (
            spec.filter.members or spec.unseen or spec.noise.case_weights
        ) and not self._is_marginal:
            jacobian += self._absorbed_log_ratio()
        measures = criteria(replace(fit, jacobian=jacobian), n - rank)
        return measures | {"n_effective": n - rank, "adjust": self.adjust}

    def _absorbed_log_ratio(self) -> float:
        flat = np.zeros((1, 1))
        if self._products.is_pooled:
            return self._products.eliminate(self.values, flat).log_ratio[0]
        effects = self.spec.absorbed_effects
        entries = effects.entries(
            None if self._stack.has_precisions else self.spec.noise.roots()[None] ** 2
        )
        return effects.log_ratio(effects.roots(entries, self.values, flat), flat)[0]

    def _with_random_effects(self, values: Values, drawn: bool) -> Values:
        """Their best prediction given each draw's coefficients, and if `drawn` its error."""
        spec, b = self.spec, values["coefficients"]
        centred = np.linalg.solve(self._uncentre, b.T) - self._levels(values)
        combination = np.vstack([-centred, np.ones(len(b)), -spec.theta(values).T])
        eliminated = self._profile.eliminated(self.values, self.fit.smoothing[None], True)
        effects, grouped = spec.effects, spec.design.grouped
        half = np.random.default_rng(1).standard_normal((effects.size, (len(b) + 1) // 2))
        shocks = drawn * self.values["sigma"] * np.c_[half, -half][None, :, : len(b)]
        out = np.empty((len(b), len(grouped)))
        out[:, ~grouped] = b
        out[:, grouped] = eliminated.effects(combination[None], shocks)[0, effects.random].T
        return values | {"coefficients": out}

    def corrected(self, covariance_at: "CovarianceAt") -> tuple[Corrected, Array]:
        """The estimates less any bias of a dynamic model, and their textbook covariance."""
        found, covariance = Corrected(self.values, None, "none"), covariance_at(self, self.values)
        if self.spec.past:
            found = Correction(self.spec, self.values, covariance).corrected(self.adjust)
            if found.stretch is None:
                return found, covariance_at(self, found.values)
            return found, found.stretch @ covariance @ found.stretch.T
        return found, covariance

    def biased(self, found: Corrected, covariance: Array) -> list[str]:
        """The parameters that adjusting for every column would move by enough to matter."""
        names = list(found.biased)
        if not self.adjust:
            profile = self._profile_of(True, True).as_wide_as(self._profile)
            with suppress(BayespatialError):  # no adjusted likelihood to compare with
                fit = profile.fit(profile.maximise(profile.point_of(self.fit)).point)
                adjusted = fit.dependence | {"sigma": np.sqrt(fit.variance)}
                names += moves(self.values, sds_of(covariance, self.values), adjusted)
        return list(dict.fromkeys(names))

    def _warn_if_unreliable(self, found: Corrected) -> None:
        for name, where in self._profile.places.items():
            is_cut = self._profile.autoregressions[name].stability(self.values)[0] < 0.1
            if is_cut or np.abs(self._point[where]).max() > 9:
                message = f"The estimate of {name} is at the edge of its range, so its standard "
                warn(message + "error and the impacts are not to be trusted.", ConvergenceWarning)
        if not found.is_settled:
            warn(
                "The response is so persistent that the exact correction of this estimate's bias "
                f"does not settle. The one made ({found.how}) may be too weak. Use sample().",
                ConvergenceWarning,
            )

    def solution(self, found: Corrected, covariance: Array, errors: Errors) -> Solution:
        spec, grouped, values = self.spec, self.spec.design.grouped, found.values
        self._warn_if_unreliable(found)
        facts = described(spec, self.adjust) | ({"bias correction": found.how} if spec.past else {})
        facts["intervals"] = errors.description
        if errors.is_robust:  # the expected curvature is right only for the model's own errors
            observed = (
                self.observed_covariance(values) if found.stretch is None else self.covariance
            )
            covariance = robust_covariance(spec, self._stack, values, observed, errors.groupings)
            covariance = covariance if found.stretch is None else mapped(found.stretch, covariance)
        out = normal_solution(spec, values, covariance, facts, self.criteria())
        assert out.sd is not None
        if "tau" in values:
            # The likelihood is flat in log tau as tau goes to 0, so there it gives no standard
            # error.
            at_zero = out.sd["tau"] > _FLAT * values["tau"]
            out.point = out.point | {"tau": np.where(at_zero, 0.0, values["tau"])}
            out.sd["tau"][at_zero] = np.nan
        if grouped.any():
            out.point = self._with_random_effects(out.point, False)
            out.draws = self._with_random_effects(out.draws, True)
            sds = out.draws["coefficients"].std(axis=0, keepdims=True)
            sds[:, ~grouped] = out.sd["coefficients"]
            out.sd["coefficients"] = sds
        return out


CovarianceAt: TypeAlias = Callable[[Maximum, Values], Array]


def maximised(
    spec: Spec,
    stack: Stack,
    restricted: bool,
    adjust: Adjust,
    errors: Errors,
    covariance_at: CovarianceAt,
) -> Solution:
    """By default it is adjusted for the fe() terms, and for every column where that matters.

    The criteria then stay those of the first maximum, so that any two default fits compare.
    """
    how = checked_adjustment(spec, adjust)
    first = Maximum(spec, stack, restricted, how)
    found, covariance = first.corrected(covariance_at)
    biased = first.biased(found, covariance)
    if biased and adjust is None and how is None:
        second = Maximum(spec, stack, restricted, True)
        out = second.solution(*second.corrected(covariance_at), errors)
        out.facts["adjusted"] += f", since estimating them biases {listing(biased)}"
        out.facts["criteria"] = "those of the maximum before that adjustment"
        out.details |= first.criteria()
        return out
    if biased:
        warn(
            "Estimating the coefficients biases this fit, as it does where dummies are many, "
            "regressors are smooth in space or periods are few. Adjusting for them would move "
            f"{listing(biased)}. Pass adjust=True to estimate().",
            IdentificationWarning,
        )
    return first.solution(found, covariance, errors)
