"""The posterior over rival weights matrices, and results that are averaged over them."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from bayespatial.base import compat
from bayespatial.base.arrays import Array
from bayespatial.base.averaging import summarize_mixture
from bayespatial.base.errors import check_choice
from bayespatial.base.summaries import tails
from bayespatial.dependence.candidates import (
    first_twins,
    for_each,
    joined,
    noticing,
    twins_sentence,
)
from bayespatial.equation.report import reported
from bayespatial.impacts import averages as impacts
from bayespatial.impacts.pairs import FEWEST_DRAWS, Pairwise, jacobian_of
from bayespatial.priors import Values
from bayespatial.results.comparison import compare
from bayespatial.results.plotting import Plotting
from bayespatial.results.posterior import Posterior
from bayespatial.results.result import Result

DECISIVE_PROBABILITY = 0.9
DECISIVE_FACTOR = 10.0  # the Bayes factor over no lag at all
_NEGLIGIBLE = 1e-12


class Selection(Pairwise, Result):
    """What `select_weights` returns.

    `fits` holds each candidate's Posterior, and `choice` names the most probable. `decisive` says
    whether the data single it out, and `verdict` says so in words. `table` sets the candidates side
    by side. Every other table averages over them, by their probabilities.
    """

    _kind = "selection"
    method = "model average"

    def __init__(self, fits: dict[str, Posterior], unlagged: float | None) -> None:
        """`unlagged` is the log evidence without any candidate, where the verdict needs it."""
        self.fits, self._unlagged = fits, unlagged
        evidence = [fit.log_evidence for fit in fits.values()]
        index = pd.Index(list(fits), name="candidate")
        self.probabilities = pd.Series(softmax(evidence), index, name="probability")
        self.choice = str(self.probabilities.idxmax())
        self.converged = all(fit.converged for fit in fits.values())
        self._spec = fits[self.choice]._spec
        self._lags: dict[str, Any] = {name: fit._spec.lag for name, fit in fits.items()}
        self._twins = first_twins({name: lag.source() for name, lag in self._lags.items()})
        self.decisive, verdict = self._judged()
        self.verdict = f"{verdict} {twins_sentence(self._twins)}".strip()

    def _judged(self) -> tuple[bool, str]:
        ranked = self.probabilities.sort_values(ascending=False, kind="stable")
        likely = list(ranked.index[: 1 + (ranked.cumsum() < DECISIVE_PROBABILITY).sum()])
        if len(likely) > 1:
            if len({self._twins[name] for name in likely}) == 1:
                return False, ""
            return False, (
                f"The data cannot tell {joined(likely)} apart: the most probable has probability "
                f"{ranked.iloc[0]:.2f}. The averaged impacts carry that uncertainty."
            )
        if self._unlagged is not None:
            gain = self.fits[self.choice].log_evidence - self._unlagged
            if not gain >= np.log(DECISIVE_FACTOR):
                return False, (
                    "The data cannot tell the candidates apart: they show little dependence under "
                    f"any. The Bayes factor of {self.choice!r} over no lag is {np.exp(gain):.2g}."
                )
        return True, f"The data favour {self.choice!r}, with probability {ranked.iloc[0]:.3f}."

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each candidate's probability and evidence, leave-one-out and stacking weight, and rho."""
        for_each(self.fits, Posterior.loo)
        loo = noticing(compare, self.fits)[0].rename(
            columns={"weight": "stacking_weight", "warning": "loo_warning"}
        )
        columns = ["log_evidence", "log_evidence_se", "elpd_loo", "elpd_diff", "dse"]
        table = self.probabilities.to_frame().join(
            loo[[*columns, "stacking_weight", "loo_warning"]]
        )
        rho = [fit._draws["rho"] for fit in self.fits.values()]
        return table.assign(rho=[r.mean() for r in rho], rho_sd=[r.std(ddof=1) for r in rho])

    def _averaged(
        self, function: Callable[[Posterior, float], Array], index: Any, prob: float
    ) -> pd.DataFrame:
        """The table of function(fit, its probability), which gives draws by rows."""
        tails(prob)
        likely = self.probabilities[self.probabilities > _NEGLIGIBLE]
        parts = [function(self.fits[name], share) for name, share in likely.items()]
        return summarize_mixture(parts, list(likely), index, prob)

    def _unit_table(
        self,
        function: Callable[[Any, Values], Array],
        index: pd.Index,
        prob: float,
        draws: int | None,
        width: int,
    ) -> pd.DataFrame:
        def compute(fit: Posterior, share: float) -> Array:
            total = len(fit._for_units(draws, width)["sigma"])
            values = fit._some(max(int(share * total), min(total, FEWEST_DRAWS // 2)))
            return fit._evaluate(lambda v: function(fit, v), values)[0]

        return self._averaged(compute, index, prob)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Averaged parameters.

        Where the candidates' spectral radii differ, their rhos are on different scales, and each
        has a row of its own, given that candidate.
        """
        draws = {id(fit): reported(fit._spec, fit._draws) for fit in self.fits.values()}
        rows = [r for r in draws[id(self.fits[self.choice])] if all(r in d for d in draws.values())]
        table = self._averaged(lambda fit, _: draws[id(fit)][rows].to_numpy(), rows, prob)
        scales = [lag.scale for lag in self._lags.values()]
        if np.ptp(scales) > 1e-6 * max(scales):
            own = {f"rho[{name}]": fit.summary(prob).loc["rho"] for name, fit in self.fits.items()}
            table = pd.concat([pd.DataFrame(own).T[table.columns], table.drop("rho")])
        table.attrs["model"] = self._spec.acronym
        return table.rename_axis(columns=self._spec.acronym)

    def impacts(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Average direct, indirect and total impacts, with the doubt about the matrix in them."""
        names = variables if variables is None or isinstance(variables, str) else list(variables)
        best = self.fits[self.choice].impacts(names, prob=prob, draws=draws)

        def compute(fit: Posterior, share: float) -> Array:
            values = fit._impacts(names, draws)[1]
            return values.reshape(len(values), len(best))

        table = self._averaged(compute, best.index, prob)
        table.attrs = best.attrs
        return table

    def unit_impacts(
        self, variable: str, effect: str = "total", *, prob: float = 0.95, draws: int | None = None
    ) -> pd.DataFrame:
        """Each unit's "direct", "indirect" (or "received"), "total" or "emitted" impact."""
        check_choice("effect", effect, [*impacts.EFFECTS, "received", "emitted"])
        effect = "indirect" if effect == "received" else effect

        def compute(fit: Posterior, values: Values) -> Array:
            jacobian = jacobian_of(fit._spec, variable)
            return impacts.unit_impacts(fit._spec, fit._multipliers, values, jacobian, effect)

        return self._unit_table(compute, self._spec.ids, prob, draws, self._spec.n)

    def plot_impacts(self, variables: Any = None, *, ax: Any = None, **options: Any) -> Any:
        return Plotting.plot_impacts(self, variables, ax=ax, **options)

    def _responses(self) -> pd.DataFrame:
        return self.fits[self.choice]._responses()

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.fits[self.choice].model._description()
        del facts["lag"]
        failed = [name for name, fit in self.fits.items() if not fit.converged]
        facts["converged"] = f"NO, not with {joined(failed)}" if failed else "yes"
        return f"Selection of weights: {self._spec.acronym}", facts | {"verdict": self.verdict}

    def _shown_table(self) -> pd.DataFrame:
        return self.table

    def _to_state(self) -> dict[str, Any]:
        def plain(fit: Posterior) -> dict[str, Any]:
            groups = compat.groups(fit.idata)
            return {name: group.to_dict(data="array") for name, group in groups.items()}

        fits = {name: (fit._to_state(), plain(fit)) for name, fit in self.fits.items()}
        return {"fits": fits, "unlagged": self._unlagged}

    @classmethod
    def _from_state(cls, state: dict[str, Any], idata: Any) -> "Selection":
        fits = {}
        for name, (own, groups) in state["fits"].items():
            datasets = {group: xr.Dataset.from_dict(plain) for group, plain in groups.items()}
            fits[name] = Posterior._from_state(own, compat.container(datasets))
        return cls(fits, state["unlagged"])
