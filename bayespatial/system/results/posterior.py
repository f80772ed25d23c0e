"""A system's posterior."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial import __version__
from bayespatial.base import compat
from bayespatial.base.errors import (
    BayespatialWarning,
    ConvergenceWarning,
    IdentificationWarning,
    count,
    listing,
    warn,
)
from bayespatial.base.parallel import one_thread
from bayespatial.base.summaries import summarize
from bayespatial.sampling import convergence
from bayespatial.system.densities import joint_loo
from bayespatial.system.model import System
from bayespatial.system.parameters import DIMS
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.system.results.fit import EFFECTS, check_labels, system_from_state

if TYPE_CHECKING:
    from bayespatial.system.sampling.run import SystemRun

MOST_NUISANCE_R_HAT = 1.1
MOST_PRIOR_SHARE = 0.5
MOST_IGNORED_CORRELATION = 0.2


class SystemPosterior(SystemDraws):
    """Draws from a system's posterior. `idata` is ArviZ's container, and `method` what ran.

    `converged` is False, and `problems` says why, when the draws should not be reported.
    """

    _kind = "system_posterior"

    def __init__(self, system: System, idata: Any, info: dict[str, Any]) -> None:
        posterior = compat.groups(idata)["posterior"]
        chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
        values = {"u": np.empty((chains * length, 0))}
        for name in (name for name in DIMS if name in posterior):
            values[name] = posterior[name].to_numpy().reshape(chains * length, -1)
        super().__init__(system, values, chains)
        self.idata, self.info, self.method = idata, info, info["method"]

    @classmethod
    def _of_run(cls, system: System, run: "SystemRun") -> "SystemPosterior":
        attrs = {"inference_library": "bayespatial", "inference_library_version": __version__}
        attrs["sampling_method"] = run.info["method"]
        arrays = {name: values for name, values in run.values.items() if values.size}
        observed = {"y": np.column_stack([equation.y for equation in system._equations])}
        coords = system._parameters.coords | {"equation": [e.name for e in system._equations]}
        groups = {
            "posterior": compat.dataset(arrays, DIMS, coords, attrs=attrs),
            "observed_data": compat.dataset(observed, {"y": ["row", "equation"]}, coords, False),
        }
        if run.stats:
            groups["sample_stats"] = compat.dataset(run.stats, {}, {}, attrs=attrs)
        info = run.info | {"divergences": int(np.sum(run.stats.get("diverging", 0)))}
        fit = cls(system, compat.container(groups), info)
        if fit.problems:
            warn(convergence.message(fit.problems), ConvergenceWarning)
        for sentence in filter(None, (fit._weak_instruments(), fit._led_by_prior())):
            warn(sentence, IdentificationWarning)
        return fit

    @cached_property
    def _summary(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The draws of every row of the summary, and their diagnostics."""
        draws = self._reported(self.info["seed"])
        chains = draws.to_numpy().reshape(self._chains, -1, draws.shape[1])
        return draws, convergence.diagnostics(chains, list(draws))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Coefficients averaged over the rows, the errors, how much each coefficient varies (tau),
        and weak-instrument statistics. `idata` also holds the first stages and the variances.
        """
        draws, diagnostics = self._summary
        return self._with_strength(
            summarize(draws.to_numpy(), draws.columns, prob).join(diagnostics)
        )

    @cached_property
    def problems(self) -> list[str]:
        """Coefficients are held to the usual standard, and the other rows to a looser one."""
        table, main = self._summary[1], list(self._averages)
        found = convergence.problems(table.loc[main], self.info["divergences"])
        apart = table.drop(main).query(f"not r_hat <= {MOST_NUISANCE_R_HAT}")
        if len(apart):
            found.append(
                f"The chains are far apart on {listing(apart.index, 5)} (R-hat up to "
                f"{apart['r_hat'].max():.2f})."
            )
        return found

    @property
    def converged(self) -> bool:
        return not self.problems

    def prior_shares(self) -> pd.Series:
        """How much of each cross-effect's posterior is its prior: 0 for none, about 1 for all.

        It is the elasticity of the posterior sd in the prior sd. For a normal likelihood that is
        the prior's share of the precision. It also sees tails that only the prior cuts off.
        """
        out, labels = {}, self._parameters.vectors["beta"].labels or []
        for r in self._parameters.structural:
            links = [
                (p, s)
                for p, s in zip(r.mean.parts, r.mean.spans)
                if p.role == "link" and p.where is not None
            ]
            for j in (j for _, s in links for j in range(s.start, s.stop) if r.mean.fixed[j]):
                name = r.mean.names[j]
                draws, prior = self._values["beta"][:, labels.index(name)], self.system.priors[name]
                if prior.family == "Normal":
                    squares, pull = (
                        (draws - draws.mean()) ** 2,
                        ((draws - r.mean.mean[j]) / r.mean.sd[j]) ** 2,
                    )
                    out[name] = np.cov(squares, pull)[0, 1] / (2 * draws.var())
        return pd.Series(out, dtype=float, name="prior_share")

    def _led_by_prior(self) -> str:
        shares = self.prior_shares()
        led = [
            f"{name} ({min(share, 1):.0%})"
            for name, share in shares.items()
            if share > MOST_PRIOR_SHARE
        ]
        sentence = (
            f"The posterior is mostly its prior for {listing(led)}: the instruments say so little "
            "that a wider prior would give a wider interval. Find stronger ones, or set priors= "
            "deliberately."
        )
        return sentence if led else ""

    def plot_curve(
        self,
        term: str,
        over: str | None = None,
        at: Any = None,
        *,
        ax: Any = None,
        label: str | None = None,
        prob: float = 0.95,
    ) -> Any:
        from bayespatial.plots.curves import plot_band

        return plot_band(self.curve(term, over, at, prob=prob), term, ax, label)

    def parameter_draws(self) -> pd.DataFrame:
        """The draws behind each row of the summary, chain after chain."""
        return self._summary[0].copy()

    def impacts(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each variable's average impact on each response, through (I - Lambda)^-1, as medians.

        "direct" holds the other responses still, and "indirect" is the feedback through them.
        """
        self._warn_of_ignored_dependence()
        return super().impacts(prob=prob)

    def predict(
        self, new: pd.DataFrame | None = None, kind: str = "reduced", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Expected responses, by equation and row, without the errors' own spread.

        "reduced" solves the system from the exogenous variables. "structural" is each right-hand
        side at the observed values of the other responses.
        """
        table = super().predict(new, kind, prob=prob)
        if kind == "reduced":
            self._warn_of_ignored_dependence("reduced-form predictions")
        return table

    def _warn_of_ignored_dependence(self, what: str = "indirect and total impacts") -> None:
        """Factors are sampled apart, but correlated errors make their estimates err together."""
        draws, found = self._summary[0], []
        for a, b in self._parameters.pairs_apart():
            lower, median, upper = draws[f"corr[{a}, {b}]"].quantile([0.025, 0.5, 0.975])
            if lower * upper > 0 and abs(median) > MOST_IGNORED_CORRELATION:
                found.append(f"{a} and {b} ({median:.2f})")
        linked = any(e.response in o.endogenous for e in self._equations for o in self._equations)
        if found and linked:
            warn(
                f"The errors of {listing(found)} are correlated, and limited information samples "
                f"these equations apart. The intervals of {what} may be too narrow or too wide. "
                'System(..., likelihood="full") allows for the dependence.',
                BayespatialWarning,
            )

    def impact_draws(self) -> Any:
        """An ArviZ container whose posterior group holds direct, indirect and total by variable."""
        self._warn_of_ignored_dependence()
        labels, values, _ = self._impacts
        shape = (self._chains, len(values) // self._chains, len(labels))
        arrays = {name: values[..., k].reshape(shape).copy() for k, name in enumerate(EFFECTS)}
        group = compat.dataset(arrays, dict.fromkeys(arrays, ["variable"]), {"variable": labels})
        return compat.container({"posterior": group})

    @cached_property
    def _loo(self) -> Any:
        ids = self.system._data.index
        plain = ids.is_unique and ids.nlevels == 1
        with one_thread():
            return joint_loo(
                self._parameters, self._values, self._chains, ids if plain else np.arange(len(ids))
            )

    def loo(self) -> Any:
        """PSIS leave-one-out of each row's whole vector of responses, as ArviZ's ELPDData."""
        result = self._loo
        poor = self.system._data.index[np.asarray(result.pareto_k) > result.good_k]
        if len(poor):
            warn(
                f"Leave-one-out is unreliable, and too kind, for {count(len(poor), 'row')} (ids "
                f"{listing(poor)}): each moves the fit so much that its Pareto k is above "
                f"{result.good_k:.2f}.",
                ConvergenceWarning,
            )
        return result

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.system._description() | self.system._likelihood_facts()
        length, thin = len(self._values["beta"]) // self._chains, max(self.info["thin"])
        facts["sampler"] = f"{self.method}, {count(self._chains, 'chain')} of {length:,} draws"
        facts["sampler"] += f", thinned by up to {thin}" * (thin > 1)
        facts["converged"] = "yes" if self.converged else "NO. " + " ".join(self.problems)
        table = self._summary[1].drop(list(self._averages))
        if self.converged and convergence.problems(table):
            facts["converged"] += ", for the coefficients. Some other rows are rough: see ess_bulk."
        cautions = "\n".join(filter(None, (self._weak_instruments(), self._led_by_prior())))
        return "Posterior of a system", facts | ({"caution": cautions} if cautions else {})

    def _to_state(self) -> dict[str, Any]:
        return {"system": self._system_state(), "info": self.info}

    @classmethod
    def _from_state(cls, state: dict[str, Any], idata: Any) -> "SystemPosterior":
        system, posterior = system_from_state(state["system"]), compat.groups(idata)["posterior"]
        for dim, labels in system._parameters.coords.items():
            check_labels(posterior[dim].to_numpy() if dim in posterior.dims else [], labels or [])
        return cls(system, idata, state["info"])
