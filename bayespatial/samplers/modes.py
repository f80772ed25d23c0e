"""The modes of a posterior: one from the priors' centre, and more from where they tend to hide."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.numerics.optimize import Mode, find_mode, other_peaks
from bayespatial.priors.parameter import free_values
from bayespatial.samplers.target import Target

Starts = Callable[[Target, Mode], Iterator[Array]]  # for other modes, given the first
_OFFSETS = np.sinh(np.arange(-60, 61) / 10) / 25  # fine near 0, and out to 8 on either side


def find_modes(target: Target, searches: Sequence[Starts]) -> list[Mode]:
    """The highest first."""
    target.progress.stage = "Finding the mode"
    density, scales = target.leading_density, target.typical_moves()[: target.leading]
    best = find_mode(density, target.unconstrain(target.start)[0, : target.leading], scales)
    for _ in range(2):
        if best and (moved := target.retuned(best.point)) is not None:
            best = find_mode(density, moved, scales)
    if best is None:
        raise BayespatialError(
            "The posterior density cannot be computed. The regressors may fit the response "
            "exactly, or a prior may rule the data out; print the model to see its priors."
        )
    modes, starts = [best], [point for search in searches for point in search(target, best)]
    scanned = [j for p in target.parameters if p.scan for j in target.coordinates(p)]
    for point in starts + other_peaks(density, best, scanned):
        mode = find_mode(density, point, scales)
        if mode and not any(known.is_near(mode.point) for known in modes):
            modes.append(mode)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 15]


def swapped(target: Target, mode: Mode) -> Iterator[Array]:
    """A lag and spatial errors can stand in for each other."""
    rho, lam = target.prior.slices["rho"], target.prior.slices["lambda"]
    for pair in ((mode.point[lam][0], mode.point[rho][0]), (1.5, -1.0), (-1.0, 1.5)):
        point = mode.point.copy()
        point[rho], point[lam] = pair
        yield point


def other_sign(target: Target, mode: Mode) -> Iterator[Array]:
    """Learned weights can make up for the sign of a weak rho."""
    j, point = target.prior.slices["rho"].start, mode.point.copy()
    if point[j] ** 2 < 25 * mode.covariance[j, j]:
        point[j] *= -1
        yield point


def along_priors(target: Target, mode: Mode) -> Iterator[Array]:
    """A prior that is not normal can have modes of its own, or yield to the data far away."""
    for p in target.parameters:
        is_coefficient = not p.reported and p.dim is None
        for name, prior in zip(free_values([p], target.start), p.priors):
            if not (is_coefficient or prior._variable is not None):
                continue
            starts = np.tile(mode.point, (len(_OFFSETS), 1))
            scale = 10 * p.unit if name in target.prior.untransformed else 1.0
            starts[:, target.prior.slices[name].start] += _OFFSETS * np.mean(scale)
            values = target.leading_density(starts)
            peaks = (values > np.r_[np.inf, values[:-1]]) & (values > np.r_[values[1:], np.inf])
            likelihood = target.log_likelihood(target.prior.constrain(target.whole(starts)))
            peaks[np.argmax(likelihood)] = True
            yield from starts[peaks & (_OFFSETS != 0)]


def missed_modes(points: Array, modes: list[Mode]) -> list[str]:
    """NUTS chains that all stay in one mode agree with each other, and are wrong."""
    gaps = [(points[:, : len(m.point)] - m.point, np.linalg.inv(m.covariance)) for m in modes]
    distances = [np.einsum("ij,ij->i", gap @ precision, gap) for gap, precision in gaps]
    visits = np.bincount(np.argmin(distances, axis=0), minlength=len(modes)) / len(points)
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    if (visits < 0.1 * masses / masses.sum() - 0.001).any():
        return ["The posterior has a second mode, which the chains hardly visited."]
    return []
