"""A system's posterior."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial import __version__, compat
from bayespatial.arrays import Array
from bayespatial.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    count,
    listing,
    warn,
)
from bayespatial.inference import convergence
from bayespatial.inference.system_parameters import DIMS
from bayespatial.parallel import one_thread
from bayespatial.results.system_errors import error_summaries, joint_loo
from bayespatial.results.system_fit import EFFECTS, SystemFit, system_from_state
from bayespatial.results.tables import summarize
from bayespatial.system import System
from bayespatial.terms.expression import Expression
from bayespatial.terms.smooth import Smooth

if TYPE_CHECKING:
    from bayespatial.inference.system_sample import SystemRun

ROW_NUMBERS = 4_000_000  # the most draws times rows that a table by row is built from
MOST_NUISANCE_R_HAT = 1.1
MOST_PRIOR_SHARE = 0.5


class SystemPosterior(SystemFit):
    """Draws from a system's posterior. `idata` is ArviZ's container, and `method` what ran.

    `converged` is False, and `problems` says why, when the draws should not be reported.
    """

    _kind, _has_point = "system_posterior", False

    def __init__(self, system: System, idata: Any, info: dict[str, Any]) -> None:
        super().__init__(system)
        self.idata, self.info, self.method = idata, info, info["method"]
        self._parameters = parameters = system._parameters
        posterior = compat.groups(idata)["posterior"]
        self._chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
        self._values = {"u": np.empty((self._chains * length, 0))}
        for name in (name for name in DIMS if name in posterior):
            self._values[name] = posterior[name].to_numpy().reshape(self._chains * length, -1)
        self._designs = [equation.design for equation in self._equations]
        self._draws = [
            r.mean.in_design(r.mean.uncentred(parameters.coefficients(self._values, r.mean)))
            for r in parameters.structural
        ]
        each = min(length, max(100, ROW_NUMBERS // (len(system._data) * self._chains)))
        within = np.linspace(0, length - 1, each).round().astype(int)
        self._some = (length * np.arange(self._chains)[:, None] + within).ravel()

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

    def _apply(self, j: int, columns: Array) -> Array:
        used = np.flatnonzero(columns.any(axis=0))
        with one_thread():
            return self._draws[j][np.ix_(self._some, used)] @ columns[:, used].T

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        design = self._designs[j]
        columns = np.zeros((design.n, design.size))
        for block, where in design:
            if not isinstance(block, Smooth) or block.coefficient(design.frame, term) is None:
                continue
            slope = block.function_slope(design.frame, moderator)
            factor = -block.by.centre if block.by and block.by.name != term else 1.0
            columns[:, where] = 0 if slope is None else factor * slope
        return self._apply(j, columns)

    @cached_property
    def _averages(self) -> dict[str, Array]:
        return {
            f"{equation.name}: {term}": values
            for equation, draws in zip(self._equations, self._draws)
            for term, values in zip(equation.terms, equation.averages @ draws.T)
        }

    @cached_property
    def _summary(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The draws of every row of the summary, and their diagnostics."""
        parameters = self._parameters
        with one_thread():
            columns = self._averages | error_summaries(parameters, self._values, self.info["seed"])
        own = {
            name
            for r in parameters.structural
            for name in r.mean.tau_names
            if "tau[control[" not in name
        }
        for name in (name for name in ("nu", "tau") if name in self._values):
            labelled = zip(parameters.vectors[name].labels or [], self._values[name].T)
            columns |= {label: values for label, values in labelled if name == "nu" or label in own}
        draws = pd.DataFrame(columns)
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

    def curve(
        self, term: str, over: str | None = None, at: Any = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient along a continuous moderator, averaged over the other moderators.

        For "equation: x", where x has a smooth and no coefficient, it is that smooth, centred.
        """
        smooths = {
            f"{equation.name}: {block.moderators[0].label}": (j, block.moderators[0].label)
            for j, equation in enumerate(self._equations)
            for block in equation.constant.blocks
            if isinstance(block, Smooth) and block.by is None and block.function == "s"
        }
        is_smooth = term in smooths and term not in self._averages
        j, name = smooths[term] if is_smooth else self._term(term)
        design, moderator = self._designs[j], self._moderator(j, name if is_smooth else over)
        x = design.frame.numbers(moderator)
        grid = (
            np.linspace(x.min(), x.max(), 50)
            if at is None
            else np.atleast_1d(np.asarray(at, float))
        )
        if grid.ndim != 1 or not np.isfinite(grid).all():
            raise BayespatialError("at= must be a list of finite numbers.")
        frames = [design.frame.replacing({moderator: np.full(design.n, value)}) for value in grid]
        if is_smooth:
            columns = np.array([design.columns(frame).mean(axis=0) for frame in frames])
            columns -= design.matrix().mean(axis=0)
        else:
            columns = np.array([design.coefficient_columns(name, f).mean(axis=0) for f in frames])
        return summarize(self._draws[j] @ columns.T, pd.Index(grid, name=moderator.label), prob)

    def impact_draws(self) -> Any:
        """An ArviZ container whose posterior group holds direct, indirect and total by variable."""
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
        return cls(system_from_state(state["system"]), idata, state["info"])
