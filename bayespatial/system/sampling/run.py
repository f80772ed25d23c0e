"""Samples a system, by Gibbs or by NUTS."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, check_choice, check_count
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.priors import Values
from bayespatial.system.sampling.gibbs import sample_factor

if TYPE_CHECKING:
    from bayespatial.system.model import System

TUNE = {"gibbs": 200, "nuts": 1000}
EXTENDED_FROM = 2000  # fewer draws than this are a trial run, which stays short


@dataclass
class SystemRun:
    values: Values  # chains by draws by labels
    stats: dict[str, Array]
    info: dict[str, Any]


def sample(
    system: "System",
    method: str,
    seed: int | None,
    thin: int | None,
    target_accept: float,
    n_jobs: int | None,
    options: dict[str, Any],
) -> SystemRun:
    check_choice("method", method, ["auto", "gibbs", "nuts"])
    parameters = system._parameters
    if method == "gibbs" and not parameters.conjugate:
        raise BayespatialError(
            'method="gibbs" needs likelihood="limited", and priors of the default families: '
            'Normal for coefficients, HalfNormal for tau and Gamma for nu. Use method="nuts".'
        )
    method = "gibbs" if parameters.conjugate and method != "nuts" else "nuts"
    if options["tune"] is None:
        options["tune"] = TUNE[method]
    for name, least in (("draws", 4), ("chains", 1), ("tune", 0)):
        check_count(name, options[name], least)
    for name, value, least in (("thin", thin, 1), ("seed", seed, 0)):
        check_count(name, least if value is None else value, least)
    total = options["draws"] * options["chains"]
    size = sum(p.size for p in parameters.predictors)
    limits.check_dense(2 * total * size, "The draws", "Keep fewer draws, with a larger thin=.")
    first, *seeds = spawn_seeds(seed, 1 + len(parameters.factors))
    if method == "nuts":
        from bayespatial.system.graph import sample_nuts

        if thin not in (None, 1):
            raise BayespatialError("thin= is for the Gibbs sampler. NUTS keeps every draw.")
        if not 0 < target_accept < 1:
            raise BayespatialError(f"target_accept={target_accept!r} must lie between 0 and 1.")
        values, stats = sample_nuts(
            parameters, system.pymc, first, target_accept=target_accept, **options
        )
        return SystemRun(values, stats, {"method": method, "thin": [1], "seed": first})
    thin = thin or (None if total >= EXTENDED_FROM else 1)
    tasks = zip(parameters.factors, seeds)
    runs = parallel_map(partial(sample_factor, thin=thin, **options), tasks, n_jobs)
    values = parameters.pack(
        [c for run in runs for c in run.coefficients], [tau for run in runs for tau in run.tau]
    )
    if "nu" in parameters.vectors:
        values["nu"] = np.concatenate([run.nu for run in runs], axis=-1)
    return SystemRun(
        values, {}, {"method": method, "thin": [run.thin for run in runs], "seed": first}
    )
