"""J tests between weights matrices, and the minimum-J choice (Debarsy and Ertur 2016, 3 and 4).

The null model gains each alternative's prediction as a regressor. J is the Wald statistic of those,
by robust GMM, and a wild bootstrap under the null gives its p-value. A panel's units
are clusters in both, and beside fe() terms every column is what those leave of it.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, blocks
from bayespatial.base.checks import check_choice, check_flag
from bayespatial.base.display import Shown
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    suggestion,
    warn,
)
from bayespatial.base.notices import for_each, quoted
from bayespatial.base.parallel import check_workers, generator, parallel_map, spawn_seeds
from bayespatial.equation.clusters import Cluster, cluster_names
from bayespatial.equation.spec import Options, Spec
from bayespatial.equation.specify import specify
from bayespatial.equation.table import Missing
from bayespatial.estimators import gmm
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.lag_moments import INTERPOLATED_UNITS
from bayespatial.estimators.strength import beyond
from bayespatial.gaussian.covariance import wald
from bayespatial.operators.dependence.candidates import (
    checked_candidates,
    first_twins,
    twins_sentence,
)
from bayespatial.tables.kinds import Table
from bayespatial.weights.sources import WeightsLike

LEVEL = 0.05
_TASK_DRAWS = 200


class Contest:
    """Distinct candidates on one set of units. Responses come as data sets by units."""

    def __init__(self, specs: Mapping[str, Spec], predictor: str) -> None:
        self.predictor, self.moments, self.bases = predictor, {}, {}
        for name, spec in specs.items():
            dense_units = spec.n if predictor == "structural" else INTERPOLATED_UNITS
            self.errors = gmm.moment_errors(spec, ErrorOptions(), spec.fixed_lag.matrix)
            self.moments[name] = gmm.moments_of(spec, self.errors, dense_units)
            self.bases[name] = np.linalg.qr(gmm.regressors_of(spec))[0]
        self.is_plain = not (self.errors.groupings or self.errors.absorbed)

    def fit(self, name: str, y: Array) -> gmm.Fitted:
        return gmm.robust_gmm(self.moments[name], y, self.bases[name])

    def outcomes(self, name: str, rho: Array, right: Array) -> Array:
        """(I - rho W)^-1 right."""
        return right + rho[:, None] * self.moments[name].lagged(rho, right)

    def predicted(self, name: str, y: Array) -> Array:
        """By the reduced form (eq. 16), or given the neighbours' outcomes too (eq. 17).

        It leaves out any fixed effects, whose estimates hold the errors.
        """
        fit = self.fit(name, y)
        if self.predictor == "reduced":
            return self.moments[name].within(self.outcomes(name, fit.rho, fit.signal))
        return y - fit.residuals + self.moments[name].expected_errors(fit.rho, fit.residuals)

    def informative(self, null: str, predictions: Mapping[str, Array]) -> list[str]:
        """The candidates whose prediction is no combination of the null's columns and the rest."""
        basis = self.bases[null]
        alternatives: list[str] = []
        for name, prediction in predictions.items():
            rest = beyond(basis, prediction.T)
            if name != null and np.linalg.norm(rest) > 1e-12 * np.linalg.norm(prediction):
                basis = np.c_[basis, rest / np.linalg.norm(rest)]
                alternatives = [*alternatives, name]
        return alternatives

    def statistics(self, null: str, y: Array, predictions: list[Array]) -> tuple[Array, Array]:
        """J (eq. 23), and whether its search settled."""
        inner, size = self.bases[null], len(predictions)
        added = np.linalg.qr(beyond(inner, np.stack(predictions, axis=-1)))[0]
        basis = np.concatenate([np.broadcast_to(inner, (len(y), *inner.shape)), added], axis=-1)
        fit = gmm.robust_gmm(self.moments[null], y, basis)
        covariance = self._covariances(null, fit, basis)
        return wald(fit.b[:, -size:], covariance[:, -size:, -size:]), fit.converged

    def _covariances(self, null: str, fit: gmm.Fitted, bases: Array) -> Array:
        if self.is_plain:
            return gmm.robust_covariance(self.moments[null], fit, bases)[0]
        out = []
        for j, basis in enumerate(bases):
            parts = gmm.linearised(self.moments[null], fit.taken(j), basis, self.errors)
            out.append(self.errors.plain(parts[0], fit.residuals[j]) + parts[1])
        return np.array(out)

    def replicated(self, task: tuple[str, list[str], gmm.Fitted, Array, int, int]) -> Array:
        """J on samples from the fitted null whose residuals change sign at random, by cluster."""
        null, alternatives, fit, y, draws, seed = task
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (draws, self.errors.n_clusters))
        trend = y - fit.rho * (self.moments[null].matrix @ y[0]) - fit.residuals  # with any effects
        noise = signs[:, self.errors.codes] * fit.residuals * np.sqrt(gmm.restoring(self.errors))
        y = self.outcomes(null, np.repeat(fit.rho, draws), trend + noise)
        return self.statistics(null, y, [self.predicted(name, y) for name in alternatives])[0]

    def table(
        self, y: Array, nulls: list[str], bootstrap: int, seed: int | None, n_jobs: int | None
    ) -> pd.DataFrame:
        """The tests of one response. A null's result does not depend on which others are tested."""
        y, names = y[None], list(self.moments)
        predictions = {name: self.predicted(name, y) for name in names}
        seeds, rows, tasks = dict(zip(names, spawn_seeds(seed, len(names)))), {}, []
        sizes = [b.stop - b.start for b in blocks(bootstrap, max(y.size, 2000), 2000 * _TASK_DRAWS)]
        for null in nulls:
            if not (alternatives := self.informative(null, predictions)):
                raise BayespatialError(
                    f"The alternatives to {null!r} predict nothing beyond its regressors, so J is "
                    "not defined. Add a regressor that varies between units, or use select_weights."
                )
            fit = self.fit(null, y)
            (statistic,), (settled,) = self.statistics(
                null, y, [predictions[r] for r in alternatives]
            )
            rows[null] = {
                "statistic": statistic,
                "df": len(alternatives),
                "p_value": np.nan,
                "p_asymptotic": chdtrc(len(alternatives), statistic),
                "rho": fit.rho[0],
                "converged": settled and fit.converged[0],
            }
            task_seeds = spawn_seeds(seeds[null], len(sizes))
            tasks += [(null, alternatives, fit, y, *task) for task in zip(sizes, task_seeds)]
        results = parallel_map(self.replicated, tasks, n_jobs, "Bootstrap")
        for null, row in rows.items() if bootstrap else []:
            draws = np.concatenate([out for out, task in zip(results, tasks) if task[0] == null])
            row["p_value"] = (1 + np.sum(~(draws < row["statistic"]))) / (1 + bootstrap)
        return pd.DataFrame.from_dict(rows, orient="index")


def _tests(
    formula: str,
    data: Table,
    candidates: Mapping[str, WeightsLike],
    null: str | None,
    predictor: str,
    bootstrap: int,
    seed: int | None,
    n_jobs: int | None,
    id: str | None,
    missing: Missing,
    adjust: bool,
    time: str | None,
    cluster: Cluster,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row for the null, or for every candidate, and each candidate's first twin."""
    check_choice("predictor", predictor, ["reduced", "structural"])
    limits.check_repetitions("bootstrap", bootstrap, 8, 0)
    generator(seed)
    check_workers(n_jobs)
    weights = checked_candidates(candidates)
    if null is not None and null not in weights:
        raise BayespatialError(f"null={null!r} is not a candidate. {suggestion(null, weights)}")
    options = Options(
        formula=formula,
        noise="normal",
        varying=None,
        missing=missing,
        instruments=None,
        adjust=check_flag("adjust", adjust),
        controls=bool(adjust),
        robust=bool(adjust) or cluster is not None,
    )
    if names := cluster_names(cluster):
        options["cluster"] = names
    specs = for_each(weights, lambda w: specify(options, data, {"lag": w}, id=id, time=time))
    for spec in specs.values():
        if reason := gmm.unsuitable(spec):
            raise BayespatialError(
                f"The J test does not suit this model: {reason}. Use select_weights."
            )
        gmm.check_estimable(spec, len(specs) - 1)
    if predictor == "structural":
        if spec.design.absorbed or (spec.is_robust and spec.groupings):
            raise BayespatialError(
                'predictor="structural" needs independent rows, so it cannot have fe() terms or '
                'clusters. Use "reduced".'
            )
        warn(
            "The structural predictor holds each unit's own squared residual, so its J rejects a "
            'true null far too often, above all under skewed errors. Decide by "reduced".',
            ConvergenceWarning,
        )
    lags = {name: spec.fixed_lag for name, spec in specs.items()}
    twins = first_twins({name: lag.weights for name, lag in lags.items()})
    distinct = {name: specs[name] for name in twins.values()}
    wanted = list(weights) if null is None else [null]
    nulls = list(dict.fromkeys(twins[name] for name in wanted))
    if len(distinct) == 1:  # no alternative adds anything
        row = {"statistic": 0.0, "df": 0, "p_value": 1.0, "p_asymptotic": 1.0}
        return pd.DataFrame(row, index=pd.Index(wanted, name="null")), twins
    with numerical_work():
        table = Contest(distinct, predictor).table(spec.y, nulls, bootstrap, seed, n_jobs)
    for name, rho in table["rho"].items():
        low, high = lags[name].limits(rho := rho / lags[name].scale)
        if not low < rho < high:
            warn(
                f"With {name!r} the estimate of rho is outside its range, so the process is "
                "explosive and that test is unreliable.",
                ConvergenceWarning,
            )
    if len(failed := table.index[~table["converged"]]):
        warn(f"With {quoted(failed)} the GMM search did not settle.", ConvergenceWarning)
    table = table.loc[[twins[name] for name in wanted]].drop(columns=["rho", "converged"])
    return table.set_axis(pd.Index(wanted, name="null")), twins


def j_test(
    formula: str,
    data: Table,
    candidates: Mapping[str, WeightsLike],
    null: str | None = None,
    *,
    predictor: Literal["reduced", "structural"] = "reduced",
    bootstrap: int = 399,
    seed: int | None = None,
    n_jobs: int | None = None,
    id: str | None = None,
    time: str | None = None,
    missing: Missing = "raise",
    cluster: Cluster = None,
    adjust: bool = True,
) -> pd.Series:
    """Test that one candidate is the right weights matrix, against the others.

    Each alternative's prediction joins the null model, and robust GMM tests them together.

    Parameters
    ----------
    formula, data
        As in `Model`, with linear, exogenous terms and any fe().
    candidates
        Two or more weights by name, over the same units.
    null
        The name of the one to test; by default the first.
    predictor
        "reduced" for the alternatives' reduced forms. "structural" also uses the neighbours'
        outcomes, and warns that it rejects far too often.
    bootstrap
        The number of wild bootstrap samples; 0 for none.
    seed, n_jobs
        One seed gives one result, for any number of workers.
    id, time, missing, cluster
        As in `Model`. A panel's units are the clusters by default.
    adjust
        Whether each model controls for unequal row sums of its weights, so that J does not depend
        on the zeros of the variables. False gives the paper's test, whose rows are independent.

    Returns
    -------
    pandas.Series
        statistic, df, p_value (from the bootstrap) and p_asymptotic, which is too small in small
        samples.

    Notes
    -----
    The p-value is one more than the number of bootstrap statistics that are at least as large as
    the observed one, over one more than `bootstrap`. In a panel the predictions leave the fixed
    effects out, and a cluster's residuals change sign together.

    This test and `Model.estimate("gmm")` depart from Debarsy and Ertur (2016) as follows.

    - The first step weighs the moments as is optimal under one variance. With equal weights the
      answer would depend on the units of y and x.
    - The second step weighs by the inverse of Omega. The paper prints Omega itself before eq. 9.
    - In eq. 7 and 12 the quadratic moment's variance is `tr(S P S (P + P'))`, with the variances in
      S. The printed transpose of `S P` is right only under one variance.
    - Eq. 18 and 19 use `cov(e_i, w_i'y) = G_ii s_i^2` and `var(w_i'y) = sum_j G_ij^2 s_j^2`, which
      follow from the reduced form.
    - The search starts at the best stable rho, since the quadratic moment has a spurious second
      root, and is then unconstrained. The covariance is evaluated at the final estimate.
    - For a sparse W above 2,000 units, or 400 in this test, P is the series of G up to at most the
      fourth power of W, less its diagonal. G is dense, and any such P is valid.

    Examples
    --------
    >>> test = bsp.j_test(formula, simulated, candidates, null="wide", bootstrap=99, seed=1)
    >>> test.round(2)
    statistic       365.72
    df                1.00
    p_value           0.01
    p_asymptotic      0.00
    Name: wide, dtype: float64
    """
    null = next(iter(checked_candidates(candidates))) if null is None else str(null)
    table, twins = _tests(
        formula, data, candidates, null, predictor, bootstrap, seed, n_jobs, id, missing, adjust,
        time, cluster,
    )  # fmt: skip
    if sentence := twins_sentence(twins):
        warn(sentence, IdentificationWarning)
    return table.iloc[0]


class MinimumJ(Shown):
    """What `mj_test` returns.

    Attributes
    ----------
    table
        Each candidate's test as the null, with the columns of `j_test`.
    choice
        The name of the one with the least J.
    decisive, verdict
        Whether it alone survives its test at 5%, and the same in words.

    Examples
    --------
    >>> result = bsp.mj_test(formula, simulated, candidates, bootstrap=99, seed=1)
    >>> result.choice, result.decisive
    ('near', True)
    """

    def __init__(self, table: pd.DataFrame, twins: dict[str, str], facts: dict[str, str]) -> None:
        self.table, self._given = table, facts
        self.choice = str(table["statistic"].idxmin())
        p_values = table["p_value"].fillna(table["p_asymptotic"])
        kept = list(table.index[p_values > LEVEL])
        self.decisive = kept == [self.choice]
        if self.decisive:
            verdict = f"The data favour {self.choice!r}: every other candidate is rejected at 5%."
        elif not kept:
            verdict = "Every candidate is rejected at 5%, so the right matrix may be none of them."
        elif len(kept) == 1:
            verdict = f"{self.choice!r} has the least J, but only {kept[0]!r} survives at 5%."
        elif len({twins[name] for name in kept}) > 1:
            verdict = f"The data cannot tell {quoted(kept)} apart: none is rejected at 5%."
        else:
            verdict = ""
        self.verdict = f"{verdict} {twins_sentence(twins)}".strip()

    def _facts(self) -> tuple[str, dict[str, str]]:
        return "Minimum-J test", self._given | {"choice": self.choice, "verdict": self.verdict}

    def _shown_table(self) -> pd.DataFrame:
        return self.table


def mj_test(
    formula: str,
    data: Table,
    candidates: Mapping[str, WeightsLike],
    *,
    predictor: Literal["reduced", "structural"] = "reduced",
    bootstrap: int = 399,
    seed: int | None = None,
    n_jobs: int | None = None,
    id: str | None = None,
    time: str | None = None,
    missing: Missing = "raise",
    cluster: Cluster = None,
    adjust: bool = True,
) -> MinimumJ:
    """Test each candidate against all the others, and choose the least J (Hagemann 2012).

    Parameters
    ----------
    formula, data, candidates, predictor, seed, n_jobs, id, time, missing, cluster, adjust
        As in `j_test`.
    bootstrap
        As in `j_test`. With 0 the verdict rests on p_asymptotic.

    Returns
    -------
    MinimumJ
        It comes with a warning unless it is decisive.

    Examples
    --------
    >>> result = bsp.mj_test(formula, simulated, candidates, bootstrap=99, seed=1)
    >>> result.table.round(2)
          statistic  df  p_value  p_asymptotic
    null
    near       0.00   1     0.94          0.95
    wide     365.72   1     0.01          0.00
    """
    table, twins = _tests(
        formula, data, candidates, None, predictor, bootstrap, seed, n_jobs, id, missing, adjust,
        time, cluster,
    )  # fmt: skip
    facts = {"formula": formula, "predictor": predictor}
    facts["p-values"] = f"{bootstrap:,} wild bootstrap samples" if bootstrap else "asymptotic only"
    result = MinimumJ(table, twins, facts)
    if not result.decisive or twins_sentence(twins):
        warn(result.verdict, IdentificationWarning)
    return result
