"""The reference estimators of a System, by name."""

from functools import partial
from typing import Literal, TypeAlias

from bayespatial.base.errors import listing
from bayespatial.estimators.error_options import ErrorKeywords
from bayespatial.estimators.registry import Estimator
from bayespatial.system.reference.three_stage import ConstantSolution, least_squares
from bayespatial.system.reference.varying import Bandwidths, LocalSolution, local_gmm
from bayespatial.system.spec import SystemSpec

Method: TypeAlias = Literal["2sls", "3sls", "local_gmm", "local_gmm_gls"]
SystemSolution: TypeAlias = ConstantSolution | LocalSolution


class Options(ErrorKeywords, total=False):
    """Those of all the methods together. Each method refuses the others'."""

    form: Literal["gmm", "traditional"] | None
    lags: int
    constant: bool
    bandwidths: Bandwidths | None
    bootstrap: int
    weighting: Literal["system", "instruments", "identity"]
    seed: int | None
    n_jobs: int | None


def _not_linear(spec: SystemSpec) -> str | None:
    for e in spec.equations:
        if smooths := [block.label for block in e.constant.blocks if block.is_smooth]:
            return (
                f"it takes linear formulas, and equation {e.name!r} holds {listing(smooths)}. "
                "Local GMM takes its moderators from varying="
            )
    return None


def _not_local(spec: SystemSpec) -> str | None:
    if spec.lag:
        return "it has no spatial lag, so it cannot have lag="
    for absorbed in filter(None, (e.design.absorbed for e in spec.equations)):
        return f"it cannot absorb {listing(absorbed.labels)}, but takes re() in varying="
    if any(e.moderators for e in spec.equations):
        return _not_linear(spec)
    return 'it needs moderators, as in varying="s(z) + re(group)"'


ESTIMATORS: dict[str, Estimator[SystemSpec, SystemSolution]] = {
    "2sls": Estimator(partial(least_squares, "2sls"), _not_linear),
    "3sls": Estimator(partial(least_squares, "3sls"), _not_linear),
    "local_gmm": Estimator(partial(local_gmm, "local_gmm"), _not_local),
    "local_gmm_gls": Estimator(partial(local_gmm, "local_gmm_gls"), _not_local),
}
