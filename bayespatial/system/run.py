"""The draws of a system's likelihood: by its Gibbs sampler, by NUTS, or made elsewhere."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayespatial.base import compat, limits
from bayespatial.base.checks import check_choice, check_count, check_share, warn_of_idle
from bayespatial.base.draws import Draws
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.foreign import Container, Dataset, PyMCModel
from bayespatial.base.parallel import check_workers, spawn_seeds
from bayespatial.samplers.nuts import nuts
from bayespatial.samplers.run import Run
from bayespatial.system.equation import check_independent
from bayespatial.system.spec import SystemSpec

TUNE = {"gibbs": 48, "nuts": 1000}


def _run_of(spec: SystemSpec, posterior: Dataset, names: list[str], seed: int) -> Run:
    if lacking := [name for name in names if name not in posterior]:
        raise BayespatialError(f"The draws lack {listing(lacking)}, which system.pymc has.")
    arrays = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names}
    draws = Draws.of_chains(arrays)
    completed = Draws(spec.likelihood.completed(draws.values), draws.chains)
    return Run(completed, {}, {"method": "nuts", "thin": 1, "seed": seed})


def _names(graph: PyMCModel) -> list[str]:
    return [variable.name for variable in (*graph.free_RVs, *graph.deterministics)]


def made_elsewhere(spec: SystemSpec, graph: PyMCModel, idata: Container) -> Run:
    groups = compat.groups(idata)
    if "posterior" not in groups:
        raise BayespatialError("idata has no posterior group. Pass what pm.sample returned.")
    posterior, shapes = groups["posterior"], graph.eval_rv_shapes()
    for name in (name for name in _names(graph) if name in posterior and name in shapes):
        if (found := posterior[name].shape[2:]) != tuple(shapes[name]):
            raise BayespatialError(f"{name} has the shape {found}, so it is of another system.")
    run = _run_of(spec, posterior, _names(graph), 0)
    run.info["method"] = "pymc"
    run.stats = compat.sampler_statistics(groups) if "sample_stats" in groups else {}
    return run


def sample(
    spec: SystemSpec,
    graph: Callable[[], PyMCModel],
    method: str,
    seed: int | None,
    thin: int | None,
    target_accept: float,
    n_jobs: int | None,
    **options: Any,
) -> Run:
    """`options` are draws, chains and tune, which both samplers take."""
    check_choice("method", method, ["auto", "gibbs", "nuts"])
    given = np.hstack([e.exogenous_matrix(e.design) for e in spec.equations])
    if given.shape[1] + len(spec.equations) < len(given):
        within = spec.equations[0].design.within
        responses = np.column_stack([e.y for e in spec.equations])
        check_independent([e.name for e in spec.equations], within(responses), within(given))
    if method == "gibbs" and not spec.likelihood.has_gibbs:
        raise BayespatialError(
            'method="gibbs" cannot take likelihood="full" or a prior on a product with a response, '
            "and needs priors of the default families: Normal for coefficients, HalfNormal for tau "
            'and Gamma for nu. Use method="nuts".'
        )
    method = "gibbs" if spec.likelihood.has_gibbs and method != "nuts" else "nuts"
    options["tune"] = TUNE[method] if options["tune"] is None else options["tune"]
    for name, least in (("draws", 4), ("chains", 1), ("tune", 0)):
        check_count(name, options[name], least)
    check_count("thin", 1 if thin is None else thin)
    check_share("target_accept", target_accept, 0.9)
    check_workers(n_jobs)
    size = sum(equation.design.size for equation in spec.equations)
    limits.check_repetitions("tune", options["tune"], options["chains"] * size, 0)
    total = int(options["draws"]) * int(options["chains"])
    limits.check_dense(5 * total * size, "The draws", "Keep fewer draws, with a larger thin=.")
    first, second = spawn_seeds(seed, 2)
    if method == "gibbs":
        warn_of_idle("on the Gibbs sampler", target_accept=target_accept != 0.9)
        run = spec.likelihood.gibbs(second, thin, n_jobs, **options)
        run.info |= {"method": method, "seed": first}
        return run
    warn_of_idle("on NUTS, whose chains run in threads", n_jobs=n_jobs is not None)
    if thin not in (None, 1):
        raise BayespatialError("thin= is for the Gibbs sampler. NUTS keeps every draw.")
    # With jitter, a chain that crossed det(I - Lambda) = 0 could stay in a mirror solution.
    options |= {"target_accept": target_accept, "jitter": False}
    found = nuts(model := graph(), spec.likelihood.start(second), second, **options)
    run = _run_of(spec, found["posterior"], _names(model), first)
    run.stats = compat.sampler_statistics(found)
    return run
