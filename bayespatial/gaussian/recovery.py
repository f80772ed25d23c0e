"""Exact draws of the coefficients given the hyperparameters, and each term's effective df."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import tracked
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.core import Factored, Gaussian
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.stacks import by_factor, solved

_KEPT_EFFECTS, _KEPT_WORK = 2**22, 2e9  # beyond these, fixed effects are drawn when they are needed
_STEP = 1e-5


def are_kept(spec: Spec, draws: int) -> bool:
    """Whether a posterior holds the draws of the effects."""
    effects = spec.effects
    if effects.size == effects.n_unseen > 0:
        return False
    return not spec.can_redraw_effects or (
        draws * effects.size <= _KEPT_EFFECTS and draws * effects.work <= _KEPT_WORK
    )


def effects_kept(spec: Spec, draws: int) -> int:
    """How many effects each draw holds: all, or none."""
    if not are_kept(spec, draws):
        return 0
    what = "The draws of the groups' effects"
    limits.check_dense(4 * draws * spec.effects.size, what, "Pass a smaller draws=, or use fe().")
    return spec.effects.size


def _random_edf(core: Gaussian, values: Values, factored: Factored) -> Array:
    """Draws by sparse terms. It is minus the slope of the determinants in log tau.

    Those that share a tau are reported together, and get equal parts here.
    """
    taus = core.spec.effects.taus
    out, before = np.empty((n_draws(values), len(taus))), factored.log_determinants()
    for j in np.unique(taus):
        tau = values["tau"] * np.exp(_STEP * (np.arange(values["tau"].shape[1]) == j))
        slope = (before - core.factor(values | {"tau": tau}).log_determinants()) / _STEP
        out[:, taus == j] = slope[:, None] / np.sum(taus == j)
    return out


def recovered(core: Gaussian, distinct: Values, which: Array, drawn: Array) -> Values:
    """Turns `drawn` from sigma times standard shocks into b and any effects, and gives the edf.

    Each of its rows goes with the draw of `distinct` that the sorted `which` names.
    """
    size, has_effects = core.size, drawn.shape[1] > core.size
    chunks = list(core.chunks(distinct, has_effects))

    def draw(task: tuple[Values, int]) -> Array:
        chunk, done = task
        factors, precision, mapping, eliminated = factored = core.factor(chunk, has_effects)
        rows = slice(*np.searchsorted(which, [done, done + len(factors)]))
        local = which[rows] - done
        shocks = factors[local, -1, :-1] + drawn[rows, :size]
        drawn[rows, :size], variances = solved(factors, local, shocks)
        if has_effects:
            combination = core.combination(drawn[rows, :size], mapping[local])
            drawn[rows, size:] = _effects(
                eliminated.effects, local, combination, drawn[rows, size:]
            )
        return np.c_[1 - precision * variances, _random_edf(core, chunk, factored)][local]

    found = threaded(draw, zip(chunks, accumulate(map(n_draws, chunks), initial=0)))
    return by_term(core.stack, np.vstack(list(tracked("Drawing coefficients", found, len(chunks)))))


def _effects(
    given: Callable[[Array, Array], Array], which: Array, combination: Array, shocks: Array
) -> Array:
    def effects(wide: Array) -> Array:
        return given(*np.split(wide, [combination.shape[1]], axis=1))

    return by_factor(effects, which, np.c_[combination, shocks])


def by_term(stack: Stack, edf: Array) -> Values:
    main = stack.spec.main
    if not (counted := [part.coefficients for part in main.parts if part.has_edf]):
        return {}
    order = np.r_[stack.order, main.penalties[stack.spec.effects.taus].argmax(axis=1)]
    return {"edf": edf @ np.array([(c.start <= order) & (order < c.stop) for c in counted]).T}


def named(stack: Stack, values: Values, drawn: Array) -> Values:
    """The values with the variables of a posterior, from b and any effects side by side."""
    spec, size, out = stack.spec, len(stack.order), dict(values)
    integrated = np.c_[drawn[:, :size], drawn[:, size:][:, spec.effects.random]]
    for regression, coefficients in zip(spec.regressions, stack.coefficients(integrated, out)):
        out |= regression.named(coefficients)
        out |= regression.standardised(coefficients, out)
    return out | spec.effects.named(drawn[:, size:], lambda: spec.absorbed_mean(out))
