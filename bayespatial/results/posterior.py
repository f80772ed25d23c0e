"""A model's posterior."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial import __version__
from bayespatial.base import compat, limits
from bayespatial.base.arrays import Array
from bayespatial.base.errors import ConvergenceWarning, IdentificationWarning, count, listing, warn
from bayespatial.base.parallel import one_thread
from bayespatial.base.summaries import summarize
from bayespatial.equation.report import dimensions, reported
from bayespatial.likelihood.conditional import Conditionals
from bayespatial.prediction.predict import World, in_blocks
from bayespatial.priors import Values
from bayespatial.reference import strength
from bayespatial.results.fit import Fit
from bayespatial.results.state import model_from_state, model_state
from bayespatial.sampling import convergence

if TYPE_CHECKING:
    from bayespatial.model import Model
    from bayespatial.sampling.sampler import Run

STUDENT_LOO_DRAWS = 1000  # each needs a quadrature for every unit


class Posterior(Fit):
    """Draws from a model's posterior. `idata` is ArviZ's container, and `method` what ran.

    `converged` is False, and `problems` says why, when the draws should not be reported.
    `log_evidence` is log p(y), with the Monte Carlo standard error `log_evidence_se`.
    """

    _kind = "posterior"

    def __init__(
        self, model: "Model", idata: Any, info: dict[str, Any], diagnostics: pd.DataFrame
    ) -> None:
        posterior = compat.groups(idata)["posterior"]
        draws = {
            str(n): v.to_numpy().reshape(-1, *v.shape[2:]).copy() for n, v in posterior.items()
        }
        super().__init__(model, info["method"], draws, posterior.sizes["chain"])
        self.idata, self.info, self._diagnostics = idata, info, diagnostics
        self.problems: list[str] = list(info["problems"])
        self.converged = not self.problems
        self.log_evidence = float(info["log_evidence"])
        self.log_evidence_se = float(info["log_evidence_se"])

    @classmethod
    def _of_run(cls, model: "Model", run: "Run") -> "Posterior":
        spec, shape = model._spec, run.stats["lp"].shape
        values, errors = run.values, [run.info.get("logdet_error", 0.0)]
        for name, dependence in (("rho", spec.lag), ("lambda", spec.error)):
            if dependence:
                errors.append(
                    dependence.logdet_error(values[name], values.get("direction", values[name]))
                )
        info = run.info | {"problems": run.problems, "logdet_error": float(sum(errors))}
        hidden = {"jacobian", "whitened", *([] if spec.lag and spec.lag.learned else ["direction"])}
        arrays = {n: v.reshape(*shape, *v.shape[1:]) for n, v in values.items() if n not in hidden}
        dims, coords = dimensions(spec)
        attrs = {"inference_library": "bayespatial", "inference_library_version": __version__}
        attrs["sampling_method"] = str(info["method"])
        groups = {
            "posterior": compat.dataset(arrays, dims, coords, attrs=attrs),
            "sample_stats": compat.dataset(run.stats, {}, {}, attrs=attrs),
            "observed_data": compat.dataset({"y": spec.y.copy()}, dims, coords, sampled=False),
        }
        if spec.stages:
            info["strength"] = strength.joint_first_stage_table(spec)
        fit = cls(model, compat.container(groups), info, run.diagnostics)
        fit._warn()
        return fit

    def _warn(self) -> None:
        spec = self._spec
        if self.problems:
            warn(convergence.message(self.problems), ConvergenceWarning)
        if self.info["logdet_error"] > 0.1:
            warn(
                "The log-determinant is approximate, and its error can move an estimate by "
                f"{self.info['logdet_error']:.2f} of its posterior sd.",
                ConvergenceWarning,
            )
        if spec.stages:
            strength.warn_if_weak(self.info["strength"])
        main, names = spec.main, []
        for j, draws in zip(main.beta, self._draws.get("beta", np.zeros((0, 0))).T):
            sd = main.linear[j].parameters.get("sigma", np.inf)
            if spec.priors._is_default(main.names[j]) and (
                draws.std() > 0.4 * sd or abs(draws.mean()) > 2 * sd
            ):
                names.append(main.names[j])
        if names:
            warn(
                f"The default prior shapes the estimates of {listing(names)}: the terms are nearly "
                "collinear or weakly identified. Centre a variable before taking its powers and "
                "products, or set priors= deliberately.",
                IdentificationWarning,
            )

    def parameter_draws(self) -> pd.DataFrame:
        """The draws, chain after chain, with a column for each row of the summary."""
        return reported(self._spec, self._draws)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Posterior means, sds and intervals, with bulk ESS and R-hat."""
        draws = self.parameter_draws()
        table = summarize(draws.to_numpy(), draws.columns, prob).join(self._diagnostics)
        table.attrs["model"] = self._spec.acronym
        return table.rename_axis(columns=self._spec.acronym)

    def _log_densities(self, values: Values) -> Iterator[Array]:
        for block in Conditionals(self._spec, values).log_densities():
            yield block.reshape(self._chains, -1, block.shape[-1])

    @cached_property
    def _loo(self) -> Any:
        values = self._some(STUDENT_LOO_DRAWS if self._spec.noise.is_student else None)
        with one_thread():
            return compat.psis_loo(self._log_densities(values), self._spec.id_labels())

    def loo(self) -> Any:
        """PSIS leave-one-out from each unit's density given the others, as ArviZ's ELPDData."""
        result = self._loo
        poor = self._spec.ids[np.asarray(result.pareto_k) > result.good_k]
        if len(poor):
            warn(
                f"Leave-one-out is unreliable for {count(len(poor), 'unit')} (ids "
                f"{listing(poor)}): each moves the fit so much that its Pareto k is above "
                f"{result.good_k:.2f}.",
                ConvergenceWarning,
            )
        return result

    def add_log_likelihood(self) -> Any:
        """Put each unit's log density given the others into `idata`, for az.loo and az.compare."""
        size = len(self._draws["sigma"]) * self._spec.n
        limits.check_dense(
            size, "The log-likelihood", "fit.loo() and compare() never hold it whole."
        )
        densities = np.concatenate(list(self._log_densities(self._draws)), axis=-1)
        group = compat.dataset({"y": densities}, *dimensions(self._spec))
        compat.set_group(self.idata, "log_likelihood", group)
        return self.idata

    def sample_posterior_predictive(
        self, draws: int | None = None, *, seed: int | None = None
    ) -> Any:
        """Put replicated responses into `idata`, from all the draws or so many of them."""
        values, n = self._some(draws), self._spec.n
        limits.check_dense(2 * len(values["sigma"]) * n, "The replicates", "Pass a smaller draws=.")
        (y,) = in_blocks(World(self._spec).replicate, values, n, np.random.default_rng(seed))
        group = compat.dataset({"y": y.reshape(self._chains, -1, n)}, *dimensions(self._spec))
        compat.set_group(self.idata, "posterior_predictive", group)
        return self.idata

    def _facts(self) -> tuple[str, dict[str, str]]:
        info, total = self.info, len(self._draws["sigma"])
        facts = self.model._description()
        facts["sampler"] = (
            f"{self.method}, {self._chains} chains of {total // self._chains:,} draws"
        )
        if info.get("fallback"):
            facts["sampler"] += f" (the collapsed sampler gave way: {info['fallback']})"
        facts["converged"] = "yes" if self.converged else "NO. " + " ".join(self.problems)
        facts["log evidence"] = (
            f"{self.log_evidence:.2f} (Monte Carlo error {self.log_evidence_se:.2g})"
        )
        if info["logdet_error"]:
            facts["log-determinant"] = (
                f"approximate, to {info['logdet_error']:.1g} of a posterior sd"
            )
        if "strength" in info:
            facts["first stage"] = strength.describe_strength(info["strength"])
        return f"Posterior: {self._spec.acronym}", facts

    def _to_state(self) -> dict[str, Any]:
        return {
            "model": model_state(self.model),
            "info": self.info,
            "diagnostics": self._diagnostics,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], idata: Any) -> "Posterior":
        return cls(model_from_state(state["model"]), idata, state["info"], state["diagnostics"])
