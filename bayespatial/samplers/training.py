"""Trains a target's emulator of learned weights. Where it has none, each step is the plain one.

The emulator is frozen before the chains start, and is tested on draws that it has not seen.
"""

from collections.abc import Callable

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.numerics.optimize import Mode
from bayespatial.samplers.independence import Independence, normalised, tempered
from bayespatial.samplers.proposal import Blend, Student
from bayespatial.samplers.run import Run
from bayespatial.samplers.target import Target

TOLERANCE = 0.03  # in posterior sds; the Monte Carlo error of a mean of 1,000 independent draws
EXACT_UNITS = 200  # up to here a run can afford to do without an emulator that fails
_ROUGH = 0.5  # an error that leaves the modes and the proposal as they are
_CANDIDATES = 320


def _rounds(target: Target) -> int:
    return target.emulator.rounds if target.emulator else 1


def teach(target: Target) -> None:
    """Its first points, across the prior."""
    if (emulator := target.emulator) is None:
        return
    target.progress.stage = "Computing log-determinants"
    first, spread = target.unconstrain(target.start), np.ones(target.prior.size)
    for p in target.spec.lag.parameters:
        if p.priors[0].family == "Normal" and p.name in target.prior.slices:
            spread[target.prior.slices[p.name]] = p.unit
    values = target.constrain(
        first + spread * target.rng.standard_normal((emulator.first_points, len(spread)))
    )
    emulator.learn(emulator.measure(emulator.across_prior(values)))


def train(target: Target, draw: Callable[[int], Array], tolerance: float = TOLERANCE) -> float:
    """Its error at as many points as it asks of `draw`. It learns them unless that is tolerable."""
    if (emulator := target.emulator) is None:
        return 0.0
    measured = emulator.measure(target.constrain(np.unique(draw(emulator.points), axis=0)))
    if not (error := emulator.error(measured)) < tolerance:
        emulator.learn(measured)
    return error


def at_modes(target: Target, search: Callable[[], list[Mode]]) -> list[Mode]:
    """The modes, once the emulator is roughly right around them."""

    def near(size: int) -> Array:
        """Rough posterior draws: a Laplace approximation's, resampled, and the modes themselves."""
        shares = normalised(np.array([mode.log_mass for mode in modes]) / 2)
        laplace = Blend([Student(mode.point, mode.covariance, 6) for mode in modes], shares)
        points = laplace.draw(_CANDIDATES, target.rng)
        weights = tempered(target.leading_density(points) - laplace.log_density(points), 32)
        chosen = points[target.rng.choice(len(points), size, p=weights)]
        return target.whole(np.vstack([chosen, *(mode.point for mode in modes)]))

    teach(target)
    for _ in range(_rounds(target)):
        modes = search()
        if train(target, near, 0.0) < _ROUGH:
            break
    return modes


def adapted(
    target: Target,
    kernel_at: Callable[[list[Mode]], Independence],
    modes: list[Mode],
    search: Callable[[], list[Mode]],
) -> Independence:
    """An adapted kernel, on whose draws the emulator is right."""
    for _ in range(3):
        kernel, errors = kernel_at(modes), list[float]()
        kernel.adapt()
        while len(errors) < _rounds(target) and not (errors and errors[-1] < TOLERANCE):
            errors.append(train(target, kernel.preview))
        if target.emulator and not errors[-1] < 2 * TOLERANCE:
            repeats = target.spec.lag.weights and target.spec.lag.weights.repeats
            if (len(repeats.distinct) if repeats else target.spec.n) <= EXACT_UNITS:
                target.emulator.is_retired = True
                target.emulator = None
        if max(errors) < 2 * _ROUGH:
            break
        modes = search()
    return kernel


def learns_from(target: Target, run: Run | None) -> bool:
    """Whether the draws reached a place where the emulator was poor, and so must be redone."""
    if run is None or target.emulator is None or run.info["logdet_error"] < 3 * TOLERANCE:
        return False
    target.emulator.learn(target.emulator.tested)
    return True
