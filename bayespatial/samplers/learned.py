"""The sampler for learned weights: it trains an emulator of the lag, and follows a Decay's ridge.

The emulator is frozen before the chains start, and is tested on draws that it has not seen.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.encoding import State
from bayespatial.numerics.optimize import Mode
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.samplers.branching import Branching, branch_starts
from bayespatial.samplers.independence import Independence, normalised, tempered
from bayespatial.samplers.proposal import Blend, Student
from bayespatial.samplers.ridge import Ridge, is_thin
from bayespatial.samplers.run import Run
from bayespatial.samplers.sampler import Sampler

TOLERANCE = 0.03  # in posterior sds; the Monte Carlo error of a mean of 1,000 independent draws
EXACT_UNITS = 200  # up to here a run can afford to do without an emulator that fails
_ROUGH = 0.5  # an error that leaves the modes and the proposal as they are
_CANDIDATES, _MOST_ROUNDS = 320, 6


class LearnedSampler(Sampler):
    """`emulator` is the one that the likelihood evaluates the lag by, if it has one."""

    def __init__(self, emulator: Emulator | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.emulator, self._has_adapted = emulator, False

    def _teach_emulator(self) -> None:
        """Its first points, across the prior."""
        emulator = self.emulator
        assert emulator is not None
        first = self.unconstrain(self.start)
        spread = np.ones(first.shape[1])
        for p in self.spec.lag_parameters:
            if p.priors[0].family == "Normal" and p.name in self.density.slices:
                spread[self.density.slices[p.name]] = p.unit
        moves = spread * self.rng.standard_normal((emulator.points, len(spread)))
        values = self.constrain(first + moves)
        emulator.learn(emulator.measure(values | {"rho": np.linspace(-0.8, 0.95, emulator.points)}))

    def find_modes(self) -> list[Mode]:
        if (emulator := self.emulator) is None:
            return super().find_modes()
        self.progress.stage = "Computing log-determinants"
        self._teach_emulator()
        for _ in range(_MOST_ROUNDS):
            modes = super().find_modes()
            if self._train(self._near(modes, emulator.points)) < _ROUGH:
                break
        return modes

    def _near(self, modes: list[Mode], size: int) -> Array:
        """Rough posterior draws: a Laplace approximation's, resampled, and the modes themselves."""
        shares = normalised(np.array([mode.log_mass for mode in modes]) / 2)
        laplace = Blend([Student(mode.point, mode.covariance, 6) for mode in modes], shares)
        points = laplace.draw(_CANDIDATES, self.rng)
        weights = tempered(self._leading_density(points) - laplace.log_density(points), 32)
        chosen = points[self.rng.choice(len(points), size, p=weights)]
        return self._whole(np.vstack([chosen, *(mode.point for mode in modes)]))

    def _train(self, points: Array, tolerance: float = 0.0) -> float:
        """The emulator's error at these points. It learns them unless that is within tolerance."""
        assert self.emulator is not None
        measured = self.emulator.measure(self.constrain(np.unique(points, axis=0)))
        error = self.emulator.error(measured)
        if not error < tolerance:
            self.emulator.learn(measured)
        return error

    def _moved_by_scale(self) -> Array:
        """The coordinates of rho, the shape, and the size of each W(x)'s weight function."""
        slices, main = self.density.slices, self.spec.main

        def coordinates(*names: str) -> list[int]:
            found = [where for name, where in slices.items() if name.partition("_")[0] in names]
            return [j for where in found for j in range(where.start, where.stop)]

        own = {part.label for part in main.parts if part.through == "durbin_basis"}
        taus = zip(coordinates("tau"), main.tau.labels or []) if main.tau else zip([], [])
        return np.array(coordinates("rho", "alpha") + [j for j, label in taus if label in own])

    def _mirrors(self, mode: Mode) -> list[Array]:
        starts, slices = super()._mirrors(mode), self.density.slices
        if not self._is_decay:
            return starts
        scale = slices["distance_scale"].start if "distance_scale" in slices else None
        first, prior = mode.point.copy(), self.unconstrain(self.start)[0]
        reset = np.r_[self._moved_by_scale(), [] if scale is None else scale].astype(int)
        first[reset] = prior[reset]
        along = np.r_[self._moved_by_scale(), slices["sigma"].start]
        rho = slices["rho"].start
        return starts + branch_starts(self._leading_density, first, rho, scale, along)

    def _ridges(self, modes: list[Mode]) -> list[Ridge]:
        slices, along = self.density.slices, self._moved_by_scale()
        ridges: list[Ridge] = []
        if "distance_scale" not in slices:
            return ridges
        scale, rho = slices["distance_scale"].start, slices["rho"].start
        for mode in modes:
            # Where the lag is plain to see there is a ridge, even if the mode lies at its end.
            is_plain = mode.point[rho] ** 2 > 16 * mode.covariance[rho, rho]
            if (is_thin(mode, scale) or is_plain) and not any(r.holds(mode) for r in ridges):
                with suppress(ValueError, np.linalg.LinAlgError):  # it may be too short to trace
                    ridges.append(Ridge(self._leading_density, mode, scale, along))
        return ridges

    def _adapted_once(self, modes: list[Mode]) -> Independence:
        if not self._is_decay:
            return super().adapted(modes)
        arguments = (self.density, modes, self.density.size, self.rng, self.progress)
        chains = Branching(self._ridges(modes), *arguments)
        chains.adapt(multimodal=len(modes) > 1)
        return chains

    @property
    def _distinct_rows(self) -> int:
        repeats = self.spec.lag_weights and self.spec.lag_weights.repeats
        return len(repeats.distinct) if repeats else self.spec.n

    @property
    def _is_decay(self) -> bool:
        """A free shape can mimic the lag with the other sign of rho, far from the mode."""
        return any(p.name in ("alpha", "distance_scale") for p in self.spec.lag_parameters)

    def adapted(self, modes: list[Mode]) -> Independence:
        self._has_adapted = True
        for _ in range(3):
            chains = self._adapted_once(modes)
            if self.emulator is None:
                return chains
            errors: list[float] = []
            while len(errors) < _MOST_ROUNDS and not (errors and errors[-1] < TOLERANCE):
                errors.append(self._train(chains.preview(self.emulator.points), TOLERANCE))
            if not errors[-1] < 2 * TOLERANCE and self._distinct_rows <= EXACT_UNITS:
                self.emulator.is_retired = True
                self.emulator = None
            if max(errors) < 2 * _ROUGH:
                break
            modes = Sampler.find_modes(self)
        return chains

    def collapsed(self, modes: list[Mode], chains: int, draws: int) -> tuple[Run | None, str]:
        """Run again if the draws reach a place where the emulator is poor."""
        for _ in range(3):
            run, fault = super().collapsed(modes, chains, draws)
            if run is None or self.emulator is None or run.info["logdet_error"] < 3 * TOLERANCE:
                break
            self.emulator.learn(self.emulator.tested)
        return run, fault

    def nuts(self, mode: Mode, chains: int, draws: int, tune: int, target_accept: float) -> Run:
        if self.emulator and not self._has_adapted:
            with suppress(FloatingPointError, np.linalg.LinAlgError):
                self.adapted([mode])  # for the emulator's sake
        return super().nuts(mode, chains, draws, tune, target_accept)

    def recovered(self, points: Array, info: State) -> Values:
        return self.likelihood.recover(self._settled(points, info), self.rng)

    def _settled(self, points: Array, info: State) -> Values:
        values = self.constrain(points)
        if self.emulator is not None:
            values["direction"], info["logdet_error"] = self.emulator.settled(values)
        return values
