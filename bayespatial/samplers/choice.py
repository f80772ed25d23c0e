"""Which likelihood, searches and kernels a model gets. Only this file asks what kind it is."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from bayespatial.base import compat
from bayespatial.base.draws import Draws, take
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.base.foreign import PyMCModel
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import STANDARD, Likelihood, Working
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.draw_map import DrawMap
from bayespatial.gaussian.interpolated import Interpolated
from bayespatial.gaussian.latent import GivenLatent
from bayespatial.gaussian.sparse_field import SparseField, Untrusted
from bayespatial.gaussian.stack import Stack
from bayespatial.gaussian.uncentred import Uncentred
from bayespatial.gaussian.whitened import Whitened
from bayespatial.numerics.optimize import Mode
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.priors.parameter import free_values, whole_values
from bayespatial.samplers import loop, robust, training
from bayespatial.samplers.augmented import Augmented
from bayespatial.samplers.decay.branching import Branching, branch_starts, ridges_of
from bayespatial.samplers.foreign import run_of
from bayespatial.samplers.independence import Independence, Stalled
from bayespatial.samplers.local import LocalMoves
from bayespatial.samplers.modes import along_priors, find_modes, missed_modes, other_sign, swapped
from bayespatial.samplers.nuts import nuts
from bayespatial.samplers.propagated import draw_map, propagated
from bayespatial.samplers.run import Run
from bayespatial.samplers.stable import StablePrior
from bayespatial.samplers.target import USUAL_EVALUATIONS, Target

_EXPLICIT_NUMBERS = 2_000_000
_FEWEST_MOVED = 400  # fewer draws are not worth the warm-up of local moves


def likelihood_of(spec: Spec, stack: Stack, lag: Emulator | None = None) -> Likelihood:
    """`lag` stands in for the model's own, where that is costly to evaluate."""
    return (Collapsed if spec.noise.is_normal else Whitened)(spec, stack, lag)


def _interpolated(spec: Spec, stack: Stack, lag: Emulator | None) -> Likelihood:
    return Interpolated(SparseField(stack), lag)


def target_of(
    spec: Spec,
    stack: Stack,
    seed: int | None,
    build: Callable[[Spec, Stack, Emulator | None], Likelihood] = likelihood_of,
) -> Target:
    emulator = spec.lag.within_period.emulator()
    likelihood = build(spec, stack, emulator)
    return Target(spec, likelihood, seed, emulator, StablePrior(spec) if spec.lag.is_cut else None)


def _is_decay(spec: Spec) -> bool:
    """A free shape can mimic the lag with the other sign of rho, far from the mode."""
    return "decay" in spec.choices and len(spec.lag.parameters) > 1


def _search(target: Target) -> Callable[[], list[Mode]]:
    spec, lag = target.spec, target.spec.lag.weights
    searches = [swapped] if lag and spec.filter.weights else []
    searches += [other_sign] if spec.lag.parameters[1:] else []
    searches += [along_priors, branch_starts] if _is_decay(spec) else [along_priors]
    return partial(find_modes, target, searches)


def modes_of(target: Target) -> list[Mode]:
    return training.at_modes(target, _search(target))


def _working(target: Target, mode: Mode) -> Working:
    return target.likelihood.working(target.constrain(target.whole(mode.point)))


def _latent_map(spec: Spec, stack: Stack) -> DrawMap | None:
    if not spec.is_robust:
        return None
    try:
        target = target_of(spec, stack, 0, _interpolated)
        with target.progress:
            return draw_map(target)
    except Untrusted as doubt:
        warn(
            "The intervals are the textbook's, which take the errors to be independent. Clustered "
            f"ones need expectation propagation to find a mode, but {doubt}. Give the clusters an "
            "re() term, and pass robust=False."
        )
        return None


def explicit_graph(spec: Spec, stack: Stack) -> PyMCModel:
    """Its whitening, where the noise is not plain, and its map come from the posterior's modes."""
    from bayespatial.graph.explicit import explicit_model

    if spec.family.is_latent:
        return explicit_model(spec, None, _latent_map(spec, stack))
    if spec.noise.is_plain and not spec.is_robust:
        return explicit_model(spec)
    target = target_of(spec, stack, 0)
    try:
        with target.progress:
            modes = modes_of(target)
    except BayespatialError:
        if spec.is_robust:
            raise
        return explicit_model(spec)  # the same model, less well whitened
    working = None if spec.noise.is_plain else _working(target, modes[0])
    return explicit_model(spec, working, robust.draw_map(target, modes))


def _independence(target: Target, modes: list[Mode], can_stall: bool) -> Independence | None:
    """Adapted, if any proposal can be fitted."""

    def kernel_at(modes: list[Mode]) -> Independence:
        common = target.density, modes, target.prior.size, target.rng, target.progress, can_stall
        if _is_decay(target.spec):
            return Branching(ridges_of(target, modes), *common)
        return Independence(*common)

    with suppress(FloatingPointError, np.linalg.LinAlgError):
        return training.adapted(target, kernel_at, modes, _search(target))
    return None


def _collapsed(
    target: Target, modes: list[Mode], chains: int, draws: int
) -> tuple[Run | None, str]:
    """Independence chains, or local moves where those stall on Student-t coefficients."""
    target.progress.expect("Adapting the proposal", USUAL_EVALUATIONS // 3 + chains * draws)
    can_move = STANDARD in target.start and chains * draws >= _FEWEST_MOVED
    if (kernel := _independence(target, modes, can_move)) is None:
        return None, "no proposal could be fitted"
    with suppress(Stalled):
        return loop.run(kernel, target.finish, chains, draws)
    moves = LocalMoves(target, kernel, chains, draws)
    moves.adapt()
    return loop.run(moves, target.finish, chains, draws)


def _suits_explicit_graph(spec: Spec) -> bool:
    """It has exact gradients, but passes over the rows, as the collapsed one need not."""
    if spec.lag.is_learned or spec.design.absorbed or spec.main.grouped.any():
        return False
    return not spec.noise.is_plain or spec.n * spec.design.size <= _EXPLICIT_NUMBERS


@compat.quiet()
def _by_nuts(target: Target, modes: list[Mode], **options: Any) -> Run:
    from bayespatial.graph.collapsed import collapsed_model
    from bayespatial.graph.explicit import explicit_model

    target.progress.close()
    spec, prior = target.spec, target.prior
    centre = take(prior.constrain(target.whole(modes[0].point)), 0)
    seed, names = int(target.rng.integers(2**31)), list(centre)
    if is_explicit := _suits_explicit_graph(spec):
        model = explicit_model(spec, _working(target, modes[0]))
        if centre.pop(STANDARD, None) is not None:  # the coefficients cannot be drawn afresh
            wanted = [r.prefix + n for r in spec.regressions for n in ("Intercept", "beta", "u")]
            names = [*centre, *(n for n in wanted if n in model.named_vars and n not in centre)]
    else:
        model = collapsed_model(target.likelihood)
    groups = nuts(model, centre, seed, names, **options)
    flat = Draws.of_chains({name: groups["posterior"][name].to_numpy() for name in names}).values
    if is_explicit:
        flat |= target.likelihood.standardised(whole_values(target.parameters, flat))
    points, shape = prior.unconstrain(flat), (options["chains"], options["draws"])
    stats = compat.sampler_statistics(groups) | {"lp": target.density(points).reshape(shape)}
    run = target.finish(loop.Chains(points.reshape(*shape, -1), stats, {"method": "nuts"}))
    run.problems += missed_modes(points, modes)
    return run


def _exact(target: Target, stack: Stack, method: str, **options: Any) -> Run:
    spec, chains, draws = target.spec, options["chains"], options["draws"]
    if method == "nuts":
        from bayespatial.graph.explicit import explicit_model

        with compat.quiet():
            seed, model = int(target.rng.integers(2**31)), explicit_model(spec)
        start = take(free_values(target.parameters, target.start), 0)
        start = {name: value for name, value in start.items() if model[name] in model.free_RVs}
        run = run_of(spec, compat.container(nuts(model, start, seed, **options)))
        run.info |= {"method": "nuts", "added": []}
        return run
    uncentred = Uncentred(spec, stack) if spec.family.is_smooth else None
    with np.errstate(all="ignore"):  # a far proposal has no weight
        kernel = Augmented(target, uncentred, chains, draws)
        kernel.adapt()
        return loop.run(kernel, kernel.finish, chains, draws)[0]


def _latent(spec: Spec, stack: Stack, seed: int | None, method: str, **options: Any) -> Run:
    """Expectation propagation first, and exact chains where that cannot be trusted."""
    fault = ""
    try:
        if method in ("auto", "ep"):
            target = target_of(spec, stack, seed, _interpolated)
            with target.progress:
                return propagated(target, options["chains"], options["draws"])
    except Untrusted as doubt:
        fault = str(doubt)
    if method == "ep":
        raise BayespatialError(
            f'Expectation propagation cannot be trusted here: {fault}. Use method="auto".'
        )
    target = target_of(spec, stack, seed, GivenLatent)
    with target.progress:
        run = _exact(target, stack, method, **options)
    run.info["fallback"] = fault
    return robust.mapped(target, run, _latent_map(spec, stack))


def sample(spec: Spec, stack: Stack, seed: int | None, method: str, **options: Any) -> Run:
    """The collapsed sampler first, and NUTS when its checks fail.

    `options` are chains, draws, tune and target_accept.
    """
    if spec.family.is_latent:
        return _latent(spec, stack, seed, method, **options)
    if method == "ep":
        raise BayespatialError('method="ep" is for a family. A normal model needs no such help.')
    target = target_of(spec, stack, seed)
    with target.progress:
        modes, run, fault = modes_of(target), None, ""
        if method == "nuts" and target.emulator:
            _independence(target, modes[:1], False)  # for the emulator's sake
        for attempts_left in () if method == "nuts" else (2, 1, 0):
            run, fault = _collapsed(target, modes, options["chains"], options["draws"])
            if not (training.learns_from(target, run) and attempts_left):
                break
        if method == "collapsed" and run is None:
            raise BayespatialError(f'The collapsed sampler failed: {fault}. Use method="nuts".')
        if run is None or (fault and method == "auto"):
            run = _by_nuts(target, modes, **options)
            run.info["fallback"] = fault
        elif fault:
            run.problems.append(f"The collapsed sampler failed its checks: {fault}.")
        run = robust.mapped(target, run, robust.draw_map(target, modes))
    run.info["modes"] = len(modes)
    return run
