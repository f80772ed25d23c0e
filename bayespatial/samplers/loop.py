"""The one loop that lengthens, thins and checks the chains of any kernel, and its limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.encoding import State
from bayespatial.samplers.run import Run

MOST_THINNING = 32
AIMED_SHARE = 0.34  # effective by a kernel's own measure; of 4,000 draws that is well over 1,000
# Short chains fail R-hat by chance, and under any sampler. Below so many draws in all, a run is not
# lengthened for that; and below the second number only _RETRIES times, and it has no fault.
_TRIAL, _FULL, _RETRIES = 1000, 2000, 2
_UNSETTLED = 1.1  # an R-hat at which a run counts as more adaptation
POOR_MIXING = "its chains mixed poorly"


class Chains(NamedTuple):
    """Arrays are chains by draws. The last three fields are a kernel's own verdict, if any."""

    points: Array
    stats: Values
    info: State
    evidence: tuple[float, float] | None = None  # its log and standard error, if they come free
    shortfall: float = 0.0  # by what factor to thin further, if it is above 1
    fault: str = ""  # why they cannot be trusted, even if the checks of the summary pass
    is_misadapted: bool = False


class Kernel(ABC):
    """Markov chains. They are tuned in `adapt` alone, so kept draws come from one fixed kernel."""

    least_share = 0.125  # of the draws that are effective, for each row of the summary

    @abstractmethod
    def adapt(self) -> None:
        """Tune it. A later call learns from the draws so far, and drops them."""

    @abstractmethod
    def advance(self, chains: int, draws: int, thin: int) -> Chains:
        """Every `thin`-th state. Only `thin` changes between calls, so the chains can go on."""


def run(
    kernel: Kernel, finish: Callable[[Chains], Run], chains: int, draws: int
) -> tuple[Run, str]:
    """The run of an adapted kernel, and why it cannot be trusted, if it cannot.

    `finish` recovers all the parameters and checks them. That is costly, so it waits until the
    kernel has no complaint that more work could meet.
    """
    thin, refits, retries, total = 1, 0, 0, chains * draws
    while True:
        found = kernel.advance(chains, draws, thin)
        if found.is_misadapted and refits < _RETRIES:
            kernel.adapt()
            refits += 1
            continue
        if found.shortfall > 1 and thin < MOST_THINNING:
            thin = min(int(np.ceil(thin * found.shortfall)), MOST_THINNING)
            continue
        result = finish(found)
        result.info["thin"] = thin
        result.stats["diverging"] = np.zeros((chains, draws), dtype=bool)  # ArviZ's plots ask
        is_retried = total >= _FULL or (total >= _TRIAL and retries < _RETRIES)
        is_short = result.diagnostics["ess_bulk"].min() < kernel.least_share * total
        is_short &= total >= _TRIAL or not found.shortfall  # in a trial, a kernel knows better
        is_weak = is_short or (result.problems and is_retried)
        if found.fault or thin == MOST_THINNING or not is_weak:
            has_failed = result.problems and (total >= _FULL or found.shortfall > 1)
            return result, found.fault or (POOR_MIXING if has_failed else "")
        thin, retries = min(2 * thin, MOST_THINNING), retries + 1
        if result.diagnostics["r_hat"].max() > _UNSETTLED:
            kernel.adapt()
