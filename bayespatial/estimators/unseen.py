"""Whether the cells that a panel lacks were unseen, or did not exist.

The rivals are that none existed, that the gaps within the units' records did, and that all did.
Each gives a density of the same seen outcomes, and the one with the most evidence is taken.
"""

import numpy as np

from bayespatial.base.errors import BayespatialError
from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import imputer_of, respecified
from bayespatial.equation.unseen import Extent, lacking_cells, obstacle, warn_of_unbalanced
from bayespatial.gaussian.pilot import Pilot, pilot_of
from bayespatial.terms.formula import has_time_lags

_MOST_CELLS = 3  # to be imputed, for each row that was seen
_MOST_WORK = 2e9  # multiplications for one factorisation, of which a fit needs some hundred


def _imputed_precision(pilot: Pilot) -> float:
    """From what guessing its regressors would do to each seen row's right-hand side."""
    spec, design = pilot.spec, pilot.spec.design
    imputer = imputer_of(
        spec.table_rows,
        spec.is_seen,
        spec.is_fitted,
        spec.dependence,
        spec.regressors,
        spec.options,
    )
    frame = design.frame_for(imputer.guessed(spec.table)[spec.is_fitted], design.frame.durbin)
    b, errors = spec.weights_on_columns(pilot.values)[0], spec.offset(frame) - spec.offset()
    for block, where in design:
        if not (block.lagged or block.is_added):
            errors = errors + (block.columns(frame) - block.columns(design.frame)) @ b[where]
    relative = errors / spec.noise.sd(pilot.values)[0]
    return float(1 / (1 + np.mean(relative[spec.seen] ** 2)))


def _weighed(spec: Spec, sizes: dict[int, Extent]) -> Spec:
    if has_time_lags(spec.reads):
        raise BayespatialError("the model has lags in time")
    absent, rivals, doubt = pilot_of(spec), [], None
    precision = _imputed_precision(absent)
    for size, extent in sizes.items():
        is_few = size <= _MOST_CELLS * spec.n_seen
        rival = respecified(spec, unseen=extent, imputed_precision=precision) if is_few else None
        if rival and rival.effects.work <= _MOST_WORK:
            rivals.append((pilot_of(rival).log_evidence - absent.log_evidence, rival))
        else:
            doubt = "the lacking cells are too many"
    if not rivals:
        raise BayespatialError(doubt)
    if doubt:
        warn_of_unbalanced(spec.rows, doubt)
    gain, best = max(rivals, key=lambda pair: pair[0])
    return (best if gain > 0 else spec).with_options(unseen_evidence=float(gain))


def with_unseen(spec: Spec) -> Spec:
    """The decision stands in the options, so a saved fit or a simulation does not make it again."""
    is_open = spec.options.get("unseen") and spec.dependence and spec.rows.is_panel
    if not is_open or spec.rows.is_balanced or obstacle(spec.choices, spec.options):
        return spec
    cells = lacking_cells(spec.table, spec.table_rows, spec.is_seen, spec.whole, spec.regressors)
    sizes = {int(mask.sum()): extent for extent, mask in cells.items() if mask.any()}
    try:
        return _weighed(spec, sizes) if sizes else spec
    except BayespatialError as error:
        warn_of_unbalanced(spec.rows, str(error).rstrip("."))
        return spec
