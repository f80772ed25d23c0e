"""Outcomes that were not seen as free variables, such that y stays one observed variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.families.truncated import log_normal
from bayespatial.gaussian.base import FREE_LATENT
from bayespatial.graph.distributions import sparse_times
from bayespatial.graph.variables import Tensor


def through_unseen(
    spec: Spec, arguments: list[Tensor], options: dict[str, Any]
) -> tuple[list[Tensor], dict[str, Any]]:
    """From pm.CustomDist's arguments for the process of all rows, those for the seen ones.

    The others move from `spec.y` by normal variables, whose density that of y takes out again.
    """
    assert spec.unseen is not None
    unseen, scale = spec.unseen.positions, spec.main.spread
    free = pm.Normal(FREE_LATENT, shape=len(unseen))
    placing = sp.eye_array(spec.n, format="csr")[:, spec.seen]

    def logp(y: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        *of_process, others, rest, _ = parameters
        return options["logp"](others + sparse_times(placing, y), *of_process) + rest

    def random(
        *parameters: Array, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> Array:
        return options["random"](*parameters[:-3], rng=rng, size=size)[..., spec.seen]

    def support_point(rv: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        return pt.zeros_like(rv) + parameters[-1]

    others = pt.zeros(spec.n)[unseen].set(spec.y[unseen] + scale * free)
    more = [others, (np.log(scale) - log_normal(free)).sum(), pt.as_tensor(spec.seen_y)]
    methods = {"logp": logp, "random": random, "support_point": support_point}
    signature = options["signature"].replace("->(n)", ",(n),(),(s)->(s)")
    return arguments + more, options | methods | {"signature": signature}
