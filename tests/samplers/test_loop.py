"""The loop, with a kernel whose mixing is known: a standard normal AR(1) chain."""

import numpy as np
import pytest
from scipy.signal import lfilter

from bayespatial.base.draws import Draws
from bayespatial.samplers import convergence, loop
from bayespatial.samplers.run import Run


class Autoregression(loop.Kernel):
    """Its chains are `apart` until it is adapted again."""

    def __init__(self, phi, apart=0.0, **verdict):
        self.phi, self.apart, self.verdict, self.adaptations = phi, apart, verdict, 0

    def adapt(self):
        self.apart, self.adaptations = 0.0, self.adaptations + 1

    def advance(self, chains, draws, thin):
        phi, shocks = self.phi**thin, np.random.default_rng(thin).normal(size=(chains, draws))
        shocks[:, 1:] *= np.sqrt(1 - phi**2)
        points = lfilter([1], [1, -phi], shocks) + self.apart * np.arange(chains)[:, None]
        return loop.Chains(points[..., None], {}, {}, **self.verdict)


def finish(chains):
    table = convergence.diagnostics(chains.points, ["x"])
    draws = Draws.of_chains({"x": chains.points})
    return Run(draws, {}, chains.info, table, convergence.problems(table))


@pytest.mark.parametrize(("phi", "thinning"), [(0.0, {1}), (0.95, {8, 16})])
def test_chains_are_thinned_as_far_as_they_need(phi, thinning):
    """A share (1 - phi^thin) / (1 + phi^thin) is effective: at 0.95, 0.10 for 4 and 0.20 for 8."""
    run, fault = loop.run(Autoregression(phi), finish, 4, 4000)
    assert run.info["thin"] in thinning and not (fault or run.problems)


def test_chains_that_never_mix_stop_and_only_a_full_run_has_a_fault():
    for draws, expected in ((1000, loop.POOR_MIXING), (50, "")):
        run, fault = loop.run(Autoregression(0.9999), finish, 4, draws)
        assert (run.info["thin"], fault) == (loop.MOST_THINNING, expected) and run.problems


def test_a_trial_run_is_not_lengthened_to_pass_the_checks():
    run, fault = loop.run(Autoregression(0.0), finish, 2, 100)
    assert run.problems and (run.info["thin"], fault) == (1, "")


def test_chains_that_are_far_apart_are_adapted_again():
    kernel = Autoregression(0.0, apart=3.0)
    run, fault = loop.run(kernel, finish, 4, 1000)
    assert kernel.adaptations == 1 and not (fault or run.problems)


def test_a_kernels_verdict_counts_though_the_summary_passes():
    kernel = Autoregression(0.0, shortfall=3.0, fault="heavy weights", is_misadapted=True)
    run, fault = loop.run(kernel, finish, 4, 1000)
    assert (kernel.adaptations, run.info["thin"]) == (2, loop.MOST_THINNING)
    assert fault == "heavy weights" and not run.problems
