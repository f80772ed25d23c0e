"""The one model class."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.display import Shown
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.stack import Stack
from bayespatial.priors import Priors

if TYPE_CHECKING:
    from bayespatial.results.estimate import Estimate
    from bayespatial.results.posterior import Posterior


class Model(Shown):
    """y = A y + terms + u, with u = lambda M u + noise.

    Parameters
    ----------
    formula
        formulaic's syntax, with s(), te(), re() and W().
    data
        One row a unit. Rows meet the weights by the index, or by the column that `id` names.
    lag
        Weights, a Mixture or a Decay, for A.
    error
        Weights M for spatially correlated errors.
    durbin
        Weights for W(x) terms; by default `lag`, else `error`.
    noise
        "normal", "student", a formula for the log sd such as "~ x1", or "student ~ x1".
    varying
        Terms by which the intercept and each linear coefficient vary, such as "s(d)".
    instruments
        {"endogenous column": ["instrument", ...]}.
    priors
        By parameter name: PyMC distributions, or text such as "Normal(0, 1)".
    missing
        "raise", or "drop" to leave out incomplete rows and renormalise the weights.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        lag: Any = None,
        error: Any = None,
        durbin: Any = None,
        noise: str = "normal",
        varying: str | None = None,
        instruments: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        id: str | None = None,
        missing: str = "raise",
    ) -> None:
        sources = {"lag": lag, "error": error, "durbin": durbin}
        self._spec = Spec(formula, data, sources, noise, varying, instruments, priors, id, missing)

    @classmethod
    def _of(cls, spec: Spec) -> "Model":
        model = cls.__new__(cls)
        model._spec = spec
        return model

    def _with_response(self, y: Array, table: pd.DataFrame | None = None) -> "Model":
        """The same terms, weights and priors on another response, and perhaps other regressors."""
        spec = self._spec
        sources = {role: dependence.source() for role, dependence in spec.dependence.items()}
        data = spec.fitted_rows() if table is None else table
        options: dict[str, Any] = spec.options
        return self._of(
            Spec(data=data, sources=sources, priors=spec.priors, id=None, response=y, **options)
        )

    @property
    def formula(self) -> str:
        return str(self._spec.options["formula"])

    @property
    def acronym(self) -> str:
        """What the specification amounts to: SAR, PS-SDM and so on."""
        return self._spec.acronym

    @property
    def ids(self) -> pd.Index:
        """The ids of the rows that are fitted."""
        return self._spec.ids.copy()

    @property
    def priors(self) -> Priors:
        """Every prior by name. Pass it as priors= to freeze them in another model."""
        return self._spec.priors

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self._spec)

    @cached_property
    def pymc(self) -> Any:
        """The pm.Model, with every coefficient explicit and the response observed as "y"."""
        from bayespatial.likelihood.graph.explicit import explicit_model

        return explicit_model(self._spec)

    @cached_property
    def pymc_collapsed(self) -> Any:
        """The pm.Model that `sample` runs on: the same, less the coefficients."""
        from bayespatial.likelihood.graph.collapsed import collapsed_model
        from bayespatial.likelihood.whitened import likelihood

        return collapsed_model(likelihood(self._spec, self._stack))

    def __getstate__(self) -> dict[str, Any]:
        return {"_spec": self._spec}  # graphs are rebuilt, not sent to workers

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | None = None,
        method: str = "auto",
        tune: int = 500,
        target_accept: float = 0.9,
        progressbar: bool = True,
    ) -> "Posterior":
        """Draw from the posterior, `draws` times in each chain.

        "auto" runs the collapsed sampler, and NUTS if that fails its checks; "collapsed" and
        "nuts" run only the one. `tune` and `target_accept` are for NUTS.
        """
        from bayespatial.results.posterior import Posterior
        from bayespatial.sampling.kinds import sample

        run = sample(
            self._spec,
            self._stack,
            draws=draws,
            chains=chains,
            tune=tune,
            seed=seed,
            method=method,
            target_accept=target_accept,
            progressbar=progressbar,
        )
        return Posterior._of_run(self, run)

    def sample_prior_predictive(self, draws: int = 500, *, seed: int | None = None) -> Any:
        """An ArviZ container with draws of the parameters and of the response from the prior."""
        from bayespatial.simulation import prior_predictive

        return prior_predictive(self, draws, seed)

    def _simulate(self, values: Any, replications: int | None, seed: int | None) -> Any:
        from bayespatial.simulation import simulate_model

        return simulate_model(self, values, replications, seed)

    def estimate(self, method: str, **options: Any) -> "Estimate":
        """A frequentist estimate: "ml", "reml", "2sls", "control_function", "gmm" or "np2sls"."""
        from bayespatial.reference.registry import estimate

        return estimate(self, method, options)

    def _description(self) -> dict[str, str]:
        spec = self._spec
        dropped = len(spec.table) - spec.n
        facts = {"formula": self.formula, "units": f"{spec.n:,}"}
        facts["units"] += f" ({dropped:,} dropped)" if dropped else ""
        facts |= {role: dependence.description for role, dependence in spec.dependence.items()}
        chosen = {name: spec.options[name] for name in ("noise", "varying", "instruments")}
        return facts | {name: str(value) for name, value in chosen.items() if value}

    def _facts(self) -> tuple[str, dict[str, str]]:
        return f"Model: {self.acronym}", self._description() | {"priors": repr(self.priors)}
