"""Samples a model: the collapsed sampler first, and NUTS when its checks fail."""

from bayespatial.base import compat
from bayespatial.base.errors import BayespatialError, check_choice, check_count
from bayespatial.base.parallel import one_thread
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.stack import Stack
from bayespatial.sampling.learned import LearnedSampler
from bayespatial.sampling.sampler import Run, Sampler


def sample(
    spec: Spec,
    stack: Stack,
    *,
    draws: int,
    chains: int,
    tune: int,
    seed: int | None,
    method: str,
    target_accept: float,
    progressbar: bool,
) -> Run:
    check_choice("method", method, ["auto", "collapsed", "nuts"])
    for name, value, least in (("draws", draws, 4), ("chains", chains, 1), ("tune", tune, 1)):
        check_count(name, value, least)
    kind = LearnedSampler if spec.lag and spec.lag.learned else Sampler
    with one_thread(), compat.quiet():
        sampler = kind(spec, stack, seed, progressbar)
        try:
            modes = sampler.find_modes()
            run, fault = (None, "") if method == "nuts" else sampler.collapsed(modes, chains, draws)
            if method == "collapsed" and run is None:
                raise BayespatialError(f'The collapsed sampler failed: {fault}. Use method="nuts".')
            if run is None or (fault and method == "auto"):
                run = sampler.nuts(modes[0], chains, draws, tune, target_accept)
                run.problems += sampler.missed_modes(run, modes)
                run.info["fallback"] = fault
            elif fault:
                run.problems.append(f"The collapsed sampler failed its checks: {fault}.")
        finally:
            sampler.progress.close()
    run.info["modes"] = len(modes)
    return run
