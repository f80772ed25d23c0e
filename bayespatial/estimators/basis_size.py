"""The size of a basis that the user left open: it grows while the evidence rises.

What too small a basis cannot fit goes into rho, and then the smooth's edf looks modest. The
evidence is that of a pilot, the restricted likelihood under known weights and plain normal noise.
A larger basis is still penalised, so a pilot that errs costs time and not validity.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from itertools import groupby
from math import prod

import numpy as np

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, blocks, spans
from bayespatial.base.errors import BayespatialError, IdentificationWarning, warn
from bayespatial.base.notices import silenced
from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import respecified, specify
from bayespatial.estimators.adjustment import LagAdjustment, lag_adjustment
from bayespatial.estimators.profile import Profile
from bayespatial.estimators.roughness import log_factors
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.optimize import find_mode
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.periodic import Periodic
from bayespatial.terms.design import Design
from bayespatial.terms.smooth import Sizes, Smooth, described_size
from bayespatial.weights.weights import Weights

STEPS = {"s": (20, 40), "te": (12, 17)}
MOST_COLUMNS = 600  # of all the smooths that grow together
_MOST_HELD = 2**25  # rows times those columns, for a sampler that holds them all
_WORTH_A_PILOT, _PLAINLY_ROUGH = 2.0, 6.0  # log Bayes factors of the screen
_RISE, _STEEP_RISE = 0.5, 3.0  # of a step that is taken, and of a last one that leaves a doubt
_LOG_SMOOTHING = np.arange(0.0, -16, -3)  # of sigma^2 / tau^2
_FAINT_LINK = 0.01  # of the strongest


class _Pilot:
    """The greatest restricted likelihood of specifications that differ in their bases alone."""

    def __init__(self, spec: Spec) -> None:
        self._first = spec

    @cached_property
    def _adjustment(self) -> LagAdjustment | None:
        return lag_adjustment(self._first, True)

    def __call__(self, spec: Spec) -> float:
        design, factors = spec.design, self._first.autoregressions
        products, penalties = Stack(spec).plain_products()[0], design.penalties[:, ~design.grouped]
        profile = Profile(products, penalties, factors, adjustment=self._adjustment)
        start = _start(profile, design)
        mode = find_mode(profile, start, np.ones(len(start)), 0.05)
        # The unpenalised columns span the same at every size, but on another scale.
        lengths = np.linalg.norm(design.within(_straight_parts(spec)), axis=0)
        return mode.value + np.log(lengths[lengths > 0]).sum() if mode else np.nan


def _start(profile: Profile, design: Design) -> Array:
    """No dependence, and each open smooth as rough as it is then. From tau near 0 none returns."""
    units = [block.size_unit for block in design.blocks for _ in block.penalty_names]
    point = np.r_[np.zeros(profile.n_dependence), 2 * np.log(units)]
    taus = point[profile.n_dependence :]
    for block, where in zip(design.blocks, spans(len(b.penalty_names) for b in design.blocks)):
        if isinstance(block, Smooth) and block.is_open:
            trials = np.tile(point, (len(_LOG_SMOOTHING), 1))
            trials[:, -len(taus) :][:, where] += _LOG_SMOOTHING[:, None]
            taus[where] += _LOG_SMOOTHING[profile(trials).argmax()]
    return point


def _straight_parts(spec: Spec) -> Array:
    design = spec.design
    is_smooth = np.repeat([b.is_smooth for b in design.blocks], [b.size for b in design.blocks])
    runs = blocks(spec.n, design.ungrouped.size)
    wanted = is_smooth[design.unpenalised]
    columns = np.vstack([design.unpenalised_columns(rows)[:, wanted] for rows in runs])
    return columns - columns.mean(axis=0)


def _typical(dependence: Dependence) -> Weights:
    links = dependence.matrices.sparse(dependence.typical).copy()
    links.data[np.abs(links.data) < _FAINT_LINK * np.abs(links.data).max()] = 0.0
    links.eliminate_zeros()
    return Weights(links, ids=dependence.ids)


def _with_known_weights(spec: Spec) -> Spec:
    if "learned" not in spec.choices:
        return spec
    whole = spec.whole["lag"]
    lag = _typical(whole.distinct[0] if isinstance(whole, Periodic) else whole)
    return specify(spec.options, spec.given, spec.sources() | {"lag": lag})


def _open_smooths(spec: Spec) -> dict[str, Smooth]:
    return {smooth.basis_name: smooth for smooth in spec.design.smooths if smooth.is_open}


def _larger_sizes(spec: Spec, smooth: Smooth, sizes: list[int]) -> list[list[int]]:
    """The steps beyond these sizes that the distinct values and the limits allow."""
    smooths, name = [(b.unlagged, b.copies) for b in spec.design.blocks], smooth.basis_name
    copies = sum(n for b, n in smooths if isinstance(b, Smooth) and b.basis_name == name)
    is_held = spec.family.is_latent or not spec.noise.is_plain
    most = min(MOST_COLUMNS, spec.n, _MOST_HELD // spec.n if is_held else spec.n)
    steps = [[min(k, m.distinct) for m in smooth.margins] for k in STEPS[smooth.function]]
    return [k for k, _ in groupby(steps) if k > sizes and copies * prod(k) <= most]


def _steps_worth_trying(spec: Spec, pilot: Spec, names: list[str]) -> dict[str, list[list[int]]]:
    """For each basis the next sizes and, if it is plainly too small, those after them too.

    A surface beside dependence is always tried: even waves that its basis can draw may be held back
    by its penalty, and no screen of residuals sees that.
    """
    smooths, now = _open_smooths(spec), _open_smooths(pilot)
    steps = {name: _larger_sizes(spec, smooths[name], now[name].sizes) for name in names}
    # A curve is cheap to screen at its last size, which shows waves that the next one misses too.
    screened = {name: k[-1 if len(k[0]) == 1 else 0] for name, k in steps.items() if k}
    factors = dict.fromkeys(screened, _PLAINLY_ROUGH)
    if screened and not pilot.unseen:  # the screen needs every outcome
        factors = log_factors(pilot, screened)
    return {
        name: steps[name][: 1 + (factor > _PLAINLY_ROUGH)]
        for name, factor in factors.items()
        if factor > _WORTH_A_PILOT or (len(now[name].sizes) > 1 and spec.autoregressions)
    }


def _search(spec: Spec) -> tuple[Spec, dict[str, float]]:
    """The pilot on its last bases, and the gain of the last step that each basis tried."""
    pilot = _with_known_weights(spec)
    evidence, best, gains = _Pilot(pilot), None, {}
    names = sorted(_open_smooths(spec).keys() & _open_smooths(pilot).keys())
    while steps := _steps_worth_trying(spec, pilot, names):
        best, names = evidence(pilot) if best is None else best, []
        for name, tried in steps.items():
            for sizes in tried:
                larger = with_sizes(pilot, pilot.design.sizes | {name: sizes})
                gains[name] = evidence(larger) - best
                if gains[name] > _RISE:
                    pilot, best, names = larger, best + gains[name], [*names, name]
                    break
    return pilot, gains


def with_sizes(spec: Spec, sizes: Sizes) -> Spec:
    """With those of the sizes that belong to its open bases."""
    sizes = {name: k for name, k in sizes.items() if name in _open_smooths(spec)}
    return spec if sizes == spec.design.sizes else respecified(spec, sizes=sizes)


def largest_sizes(specs: Iterable[Spec]) -> Sizes:
    """For rivals to share, so that their evidence differs by their spatial terms alone."""
    found = [item for spec in specs for item in spec.design.sizes.items()]
    return dict(sorted(found))


def grown(spec: Spec) -> Spec:
    """The decision stands in the options, so a saved fit or a simulation does not make it again."""
    if not (spec.options.get("controls") and _open_smooths(spec)):
        return spec
    gains: dict[str, float] = {}
    # Where the pilot cannot be computed, the fit itself says why.
    with suppress(BayespatialError, np.linalg.LinAlgError), numerical_work(), silenced():
        pilot, found = _search(spec)
        spec = with_sizes(spec, pilot.design.sizes) if "learned" in spec.choices else pilot
        gains = found
    capped = []
    for name, smooth in _open_smooths(spec).items():
        is_full = smooth.sizes == [margin.distinct for margin in smooth.margins]
        is_capped = not (is_full or _larger_sizes(spec, smooth, smooth.sizes))
        if is_capped and gains.get(name, 0.0) > _STEEP_RISE:
            capped.append(f"{name} to {described_size(smooth.sizes)}")
    if capped:
        warn(
            f"The evidence was still rising when the basis grew to its limit: {'; '.join(capped)}. "
            "What a basis cannot fit passes for dependence. Pass a larger k, and compare the fits.",
            IdentificationWarning,
        )
    return spec
