"""The reference estimators of a System, by name."""

from functools import partial
from typing import Literal, TypeAlias

from bayespatial.estimators.error_options import ErrorKeywords
from bayespatial.estimators.registry import Estimator
from bayespatial.system.reference.three_stage import ConstantSolution, least_squares
from bayespatial.system.reference.varying import Bandwidths, LocalSolution, local_gmm
from bayespatial.system.spec import SystemSpec

Method: TypeAlias = Literal["2sls", "3sls", "local_gmm", "local_gmm_gls"]
SystemSolution: TypeAlias = ConstantSolution | LocalSolution


class Options(ErrorKeywords, total=False):
    """Those of all the methods together. Each method refuses the others'."""

    form: Literal["gmm"] | None
    bandwidths: Bandwidths | None
    bootstrap: int
    weighting: Literal["system", "instruments", "identity"]
    seed: int | None
    n_jobs: int | None


ESTIMATORS: dict[str, Estimator[SystemSpec, SystemSolution]] = {
    "2sls": Estimator(partial(least_squares, "2sls")),
    "3sls": Estimator(partial(least_squares, "3sls")),
    "local_gmm": Estimator(partial(local_gmm, "local_gmm")),
    "local_gmm_gls": Estimator(partial(local_gmm, "local_gmm_gls")),
}
