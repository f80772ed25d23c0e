"""Restricted maximum likelihood for smooths, a lag and spatial errors (Basile et al., 3.1-3.2)."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.errors import ConvergenceWarning, warn
from bayespatial.dependence.fixed import Fixed
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.stack import Stack
from bayespatial.reference.profile import PenalisedFit, Profile, criteria
from bayespatial.reference.solution import Solution, flatten, needs, normal_solution


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "fixed weights", "exogenous", "normal noise")


def values_of(spec: Spec, fit: PenalisedFit, coefficients: Array, **strengths: float) -> Values:
    """One draw under a posterior's names, but with the coefficients last and in one piece."""
    values = {**strengths, "sigma": np.sqrt(fit.variance)}
    if spec.main.tau:
        values["edf"] = [fit.edf[p.coefficients].sum() for p in spec.main.parts if p.has_edf]
        values["tau"] = np.sqrt(fit.variance / fit.smoothing[: spec.main.tau.size])
    return {name: np.array([v]) for name, v in {**values, "coefficients": coefficients}.items()}


def profiled(spec: Spec, stack: Stack, restricted: bool) -> tuple[Values, Array, PenalisedFit]:
    """The estimates, and their covariance by the delta method from the profile's curvature."""
    gram, shift = stack.plain_gram()
    spectra = {name: d.spectrum for name, d in spec.strengths.items() if isinstance(d, Fixed)}
    profile = Profile(gram, spec.n, spec.design.penalties, spectra, restricted)
    mode, size = profile.maximise(), spec.design.size
    uncentre = np.eye(size)
    if spec.design.intercept is not None:
        uncentre[spec.design.intercept] -= shift[:size]

    def at(point: Array) -> tuple[Values, PenalisedFit]:
        fit = profile.fit(point)
        coefficients = uncentre @ fit.coefficients
        if spec.design.intercept is not None:
            level = shift[size] - fit.strengths.get("rho", 0.0) * shift[size + 1 :].sum()
            coefficients[spec.design.intercept] += level
        return values_of(spec, fit, coefficients, **fit.strengths), fit

    values, fit = at(mode.point)
    centre = flatten(values)
    steps = 1e-5 * np.eye(len(mode.point))
    slopes = np.reshape([flatten(at(mode.point + s)[0]) - centre for s in steps], (-1, len(centre)))
    covariance = slopes.T @ mode.covariance @ slopes / 1e-10
    covariance[len(spectra), len(spectra)] += fit.variance / (2 * profile.df)
    covariance[len(centre) - size :, len(centre) - size :] += uncentre @ fit.covariance @ uncentre.T
    for name, u in zip(spectra, mode.point):
        if abs(u) > 9:
            message = f"The estimate of {name} is at the edge of its range, so its standard error "
            warn(message + "and the impacts are not to be trusted.", ConvergenceWarning)
    return values, covariance, fit


def estimate(spec: Spec, stack: Stack) -> Solution:
    values, covariance, fit = profiled(spec, stack, restricted=True)
    solution = normal_solution(spec, values, covariance, {}, criteria(fit, spec.n))
    if "tau" in values and solution.sd:
        # The likelihood is flat in log tau as tau goes to 0, so there it gives no standard error.
        at_zero = solution.sd["tau"] > 20 * values["tau"]
        values["tau"][at_zero], solution.sd["tau"][at_zero] = 0.0, np.nan
    return solution
