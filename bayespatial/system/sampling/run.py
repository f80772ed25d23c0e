"""Samples a system, by Gibbs or by NUTS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayespatial.base import limits
from bayespatial.base.checks import check_choice, check_count, check_flag, check_share, warn_of_idle
from bayespatial.base.draws import Draws
from bayespatial.base.errors import BayespatialError
from bayespatial.base.foreign import PyMCModel
from bayespatial.base.parallel import check_workers, parallel_map, spawn_seeds
from bayespatial.samplers.run import Run
from bayespatial.system.equation import check_independent
from bayespatial.system.parameters import Parameters
from bayespatial.system.sampling.gibbs import sample_factor

TUNE = {"gibbs": 200, "nuts": 1000}
EXTENDED_FROM = 2000  # fewer draws than this are a trial run, which stays short


def sample(
    parameters: Parameters,
    graph: Callable[[], PyMCModel],
    method: str,
    seed: int | None,
    thin: int | None,
    target_accept: float,
    n_jobs: int | None,
    **options: Any,
) -> Run:
    """`options` are draws, chains, tune and progressbar, which both samplers take."""
    check_choice("method", method, ["auto", "gibbs", "nuts"])
    if method == "gibbs" and not parameters.conjugate:
        raise BayespatialError(
            'method="gibbs" cannot take likelihood="full", and needs priors of the default '
            "families: Normal for coefficients, HalfNormal for tau and Gamma for nu. Use "
            'method="nuts".'
        )
    method = "gibbs" if parameters.conjugate and method != "nuts" else "nuts"
    options["tune"] = TUNE[method] if options["tune"] is None else options["tune"]
    for name, least in (("draws", 4), ("chains", 1), ("tune", 0)):
        check_count(name, options[name], least)
    check_count("thin", 1 if thin is None else thin)
    check_share("target_accept", target_accept, 0.9)
    check_workers(n_jobs)
    options["progressbar"] = check_flag("progressbar", options["progressbar"])
    if method == "gibbs":
        warn_of_idle("on the Gibbs sampler", target_accept=target_accept != 0.9)
    else:
        warn_of_idle("on NUTS, whose chains run in threads", n_jobs=n_jobs is not None)
    total = int(options["draws"]) * int(options["chains"])
    size = sum(p.size for p in parameters.predictors)
    limits.check_repetitions("tune", options["tune"], options["chains"] * size, 0)
    limits.check_dense(3 * total * size, "The draws", "Keep fewer draws, with a larger thin=.")
    for factor in parameters.factors:
        equations = [r.equation for r in factor.regressions if r.equation]
        given = np.hstack([e.exogenous_matrix(e.design) for e in equations])
        if given.shape[1] + len(equations) < len(given):
            responses = np.column_stack([e.y for e in equations])
            check_independent([e.name for e in equations], responses, given)
    first, *seeds = spawn_seeds(seed, 1 + len(parameters.factors))
    if method == "nuts":
        from bayespatial.system.sampling.nuts import sample_nuts

        if thin not in (None, 1):
            raise BayespatialError("thin= is for the Gibbs sampler. NUTS keeps every draw.")
        options["target_accept"] = target_accept
        values, stats = sample_nuts(parameters, graph(), first, **options)
        return Run(Draws.of_chains(values), stats, {"method": method, "thin": [1], "seed": first})
    thin = thin or (None if total >= EXTENDED_FROM else 1)
    tasks = zip(parameters.factors, seeds)
    del options["progressbar"]
    runs = parallel_map(
        partial(sample_factor, thin=thin, **options), tasks, n_jobs, "Equations", True
    )
    values = parameters.pack(
        [c for run in runs for c in run.coefficients], [tau for run in runs for tau in run.tau]
    )
    if "nu" in parameters.vectors:
        values["nu"] = np.concatenate([run.nu for run in runs], axis=-1)
    draws_of_all = Draws.of_chains({name: value for name, value in values.items() if value.size})
    return Run(draws_of_all, {}, {"method": method, "thin": [r.thin for r in runs], "seed": first})
