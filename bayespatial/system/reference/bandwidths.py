"""Bandwidths for local GMM by least-squares cross-validation, and what they say."""

from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import fdtrc, ndtri

from bayespatial.base.arrays import Array
from bayespatial.system.reference.local_gmm import LocalGMM

# A continuous bandwidth is searched in standard deviations of its variable.
_CONTINUOUS, _DISCRETE = np.log([0.05, 100.0]), np.log([0.002, 1.0])
_CACHED_DISTANCES = 2**24
_STRAIGHT = 2.0  # sds, from which a local line is in effect one line
_SIZE = 0.05  # of the tests


def leave_one_out_error(estimator: LocalGMM, h: Array, distances: Array | None = None) -> float:
    """One equation's share of eq. 4.6 in McCloud, Delgado and Kumbhakar (2017), as a mean."""
    with np.errstate(all="ignore"):
        errors = estimator.y - estimator.predict(h[None], estimator.rows, distances=distances)
        value = float(np.mean(errors**2))
    return value if np.isfinite(value) else np.inf


def cross_validate(estimator: LocalGMM) -> Array:
    """The best bandwidths found for one equation. The search uses no random numbers.

    Wherever a local first stage vanishes the criterion has a pole, so it has many local minima.
    We scan a Sobol grid, and refine its two best points by Nelder-Mead.
    """
    from scipy.stats import qmc  # half a second, which no other estimator needs

    moderators, rows = estimator.moderators, estimator.rows
    if not (size := int((used := moderators.used[0]).sum())):
        return moderators.widest
    units = np.where(moderators.continuous, moderators.values.std(axis=0), 1.0)[used]
    low, high = np.where(moderators.continuous[used, None], _CONTINUOUS, _DISCRETE).T
    small = len(used) * len(rows) ** 2 <= _CACHED_DISTANCES
    distances = moderators.distances(rows, rows) if small else None

    def bandwidths(position: Array) -> Array:
        out = moderators.widest
        out[used] = units * np.exp(high - position * (high - low))
        return out

    def criterion(position: Array) -> float:
        error = leave_one_out_error(estimator, bandwidths(position), distances)
        return float(np.log(np.clip(error, 1e-300, 1e300)))

    # The grid starts at 0, the widest bandwidths, so the choice is never worse than those.
    grid = qmc.Sobol(size, scramble=False).random_base2(min(3 + size, 7))
    found = []
    for start in grid[np.argsort([criterion(point) for point in grid], kind="stable")[:2]]:
        simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, 0.1, -0.1))])
        options = {"initial_simplex": simplex, "maxfev": 20 * size, "xatol": 5e-3, "fatol": 1e-4}
        search = partial(minimize, method="Nelder-Mead", bounds=[(0, 1)] * size, options=options)
        found.append(search(criterion, start))
    return bandwidths(min(found, key=lambda result: result.fun).x)


def _has_slopes(slopes: Array) -> bool:
    """Hotelling's test, from an estimate and then its replications."""
    number, size = len(slopes) - 1, slopes.shape[1]
    slopes = slopes / (slopes[1:].std(axis=0) + 1e-300)
    statistic = slopes[0] @ np.linalg.lstsq(np.atleast_2d(np.cov(slopes[1:].T)), slopes[0])[0]
    return not fdtrc(size, number - size, statistic * (number - size) / size / (number - 1)) > _SIZE


def _beats(estimator: LocalGMM, h: Array, other: Array, clusters: Array) -> bool:
    """Whether `h` predicts the rows that are left out better, by more than chance."""
    at_h, at_other = (estimator.y - estimator.predict(b[None], estimator.rows) for b in (h, other))
    gains = (at_other**2 - at_h**2)[:, 0]
    spread = np.linalg.norm(np.bincount(clusters, gains - gains.mean()))
    return bool(gains.sum() > ndtri(1 - _SIZE) * spread)


def readings(estimator: LocalGMM, h: Array, draws: Array, clusters: Array) -> list[str]:
    """How each moderator acts in one equation (McCloud, Delgado and Kumbhakar 2017, section 5.3).

    They read any narrow bandwidth as nonlinear, but a moderator that does nothing often gets one.
    So it must also beat the widest. No bandwidth removes a continuous moderator from a local-linear
    fit, so its slopes are tested.
    """
    moderators, out = estimator.moderators, []
    continuous, places = moderators.continuous, np.cumsum(moderators.continuous)
    is_narrow = h < np.where(continuous, _STRAIGHT * moderators.values.std(axis=0), 1)
    for k, widened in enumerate(np.where(np.eye(len(h)), moderators.widest, h)):
        if not moderators.used[0, k]:
            out.append("left out")
        elif is_narrow[k] and _beats(estimator, h, widened, clusters):
            out.append("nonlinear")
        elif continuous[k] and _has_slopes(draws[:, :, places[k]].mean(axis=1)):
            out.append("linear")
        else:
            out.append("irrelevant")
    return out
