"""Chooses among no spatial term, W(x), a lag, spatial errors, and either of those with W(x)."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, dense
from bayespatial.base.errors import BayespatialError, IdentificationWarning, warn
from bayespatial.base.notices import for_each, noticing
from bayespatial.base.summaries import titled
from bayespatial.equation.row_sums import lags_of
from bayespatial.equation.spec import Spec
from bayespatial.estimators.strength import beyond, span
from bayespatial.model import Model
from bayespatial.operators.dependence.candidates import checked_by_period
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.prior import Prior
from bayespatial.results.posterior import Posterior
from bayespatial.selection.average import Average, SharedOptions, sampled, sorted_options
from bayespatial.selection.controls import shared_controls, with_controls
from bayespatial.tables.kinds import Table, as_pandas
from bayespatial.terms.overlap import largest_sds
from bayespatial.terms.rank import is_left
from bayespatial.terms.smooth import Smooth
from bayespatial.weights.sources import ByPeriod, WeightsLike

# The role of W in each, and whether it has W(x) terms.
KINDS = {
    "OLS": (None, False),
    "SLX": ("durbin", True),
    "SAR": ("lag", False),
    "SEM": ("error", False),
    "SDM": ("lag", True),
    "SDEM": ("error", True),
}
DURBIN_SDS = 0.5  # of the prior of W(x), in sds of the response for one of x


class ModelSelection(Average):
    """What `select_model` returns, with the attributes and the averages of a `Selection`.

    Attributes
    ----------
    fits
        Each model's `Posterior`, by its acronym.
    probabilities, choice
        A Series of their probabilities, and the name of the most probable.
    decisive, verdict
        Whether the data single it out, and the same in words.
    table
        The models side by side.
    converged
        Whether every fit did.

    Examples
    --------
    >>> chosen = bsp.select_model(formula, simulated, W, seed=1)
    >>> list(chosen.fits), chosen.choice
    (['OLS', 'SLX', 'SAR', 'SEM', 'SDM', 'SDEM'], 'SAR')
    """

    _kind, _candidate = "model_selection", "model"

    def __init__(self, fits: dict[str, Posterior]) -> None:
        # Each kind is as likely, with all its matrices.
        kinds = [name.partition(":")[0] for name in fits]
        super().__init__(fits, -np.log([Counter(kinds)[kind] for kind in kinds]))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The parameters, averaged over the models. Where a model lacks one, it counts as 0.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By parameter: estimate, sd, lower and upper.

        Examples
        --------
        >>> chosen = bsp.select_model(formula, simulated, W, seed=1)
        >>> chosen.summary().loc[["rho", "lambda"], ["estimate"]].round(1)
        average  estimate
        rho           0.6
        lambda        0.0
        """
        draws = {name: fit.parameter_draws() for name, fit in self.fits.items()}
        widest = sorted(draws.values(), key=lambda table: -table.shape[1])
        rows = pd.Index(
            dict.fromkeys(["rho", "lambda", *(row for table in widest for row in table)])
        )

        def filled(name: str, share: float) -> Array:
            return draws[name].reindex(columns=rows, fill_value=0.0).to_numpy()

        return titled(self._averaged(filled, rows, prob), "average")

    def _facts(self) -> tuple[str, dict[str, str]]:
        return "Selection of a model", self.spec.description() | self._status()


def _lagged_terms(spec: Spec) -> dict[str, None]:
    """The linear terms and s() terms, but for those whose lags the others hold, as periods' are."""
    design, links = spec.design, spec.fixed_lag.matrix
    held, out = span(design.within(design.unpenalised_columns())), dict[str, None]()
    texts = {
        call.arguments[0]: call.text
        for (call, *_) in filter(None, spec.formula.terms)
        if call.function == "s" and "by" not in call.keywords
    }
    for block in design.blocks:
        if isinstance(block, Smooth):
            text = (
                texts.get(block.moderators[0]) if block.function == "s" and not block.by else None
            )
        else:
            text = ":".join(
                e.label if e.label.isidentifier() else e.text for e in block.expressions
            ) * (not (block.lagged or block.inner_lags))
        if not text or spec.endogenous_columns & {c for e in block.expressions for c in e.columns}:
            continue
        columns = dense(block.columns(design.frame))
        lags = lags_of(design, links, columns[:, ~block.penalties.any(axis=0)])
        is_new = is_left(beyond(held, design.within(lags)), lags) if lags.size else np.True_
        if (
            is_new.all()
            and is_left(links @ columns / spec.fixed_lag.scale - columns, columns).any()
        ):
            out[text] = None
    return out


def _with_durbin_priors(model: Model, data: Table, options: dict[str, Any]) -> Model:
    """The usual ones are so wide that the evidence would seldom allow a W(x) term."""
    spec, priors = model.spec, {}
    design, scale = spec.design, spec.durbin.scale if spec.durbin else 1
    largest = largest_sds(design)
    for block, where in (
        pair for pair in design if pair[0].lagged and pair[0] not in design.response_lags
    ):
        sds = design.within(block.unlagged.columns(design.frame)).std(axis=0)
        for name, inner, sd in zip(design.names[where], block.unlagged.names, sds):
            if name in spec.default_priors and sd:
                sd = scale * min(sd, largest.get(inner, np.inf))
                priors[name] = Prior("Normal", 0, DURBIN_SDS * spec.main.spread / sd)
                priors[name] = priors[name]._following(bool(model.priors[name]._follows))
    options = {**options, "priors": priors | options["priors"]}
    return noticing(Model, model.formula, data, **options)[0]


def select_model(
    formula: str,
    data: Table,
    W: WeightsLike | Mapping[str, WeightsLike | ByPeriod],
    *,
    noise: str = "normal",
    seed: int | None = None,
    n_jobs: int | None = None,
    **options: Unpack[SharedOptions],
) -> ModelSelection:
    """The posterior probabilities of OLS, SLX, SAR, SEM, SDM and SDEM, and their average.

    Parameters
    ----------
    formula
        The Durbin models lag its linear terms, `L(y)` among them, and its `s()` terms. It has no
        `W()` term, unless `W(L(y))` is to be in every model.
    data, noise
        As in `Model`.
    W
        Weights, or a dict of candidates by name. A panel's weights by period go inside such a dict.
    seed, n_jobs
        The one seed of all the fits, and how many of them run at once.
    **options
        For `Model`: `serial`, `family`, `censor`, `trials`, `case_weights`, `varying`,
        `instruments`, `priors`, `id`, `time`, `missing`, `adjust`, `robust` and `cluster`. A prior
        goes to the models that have its parameter.
        For `Model.sample`: `draws`, `chains`, `method`, `tune`, `target_accept` and `progressbar`.

    Returns
    -------
    ModelSelection
        Its `table` has a row for each model, its `fits` their posteriors, and its impacts average.

    Examples
    --------
    >>> bsp.select_model(formula, simulated, W, seed=1).probabilities.round(1)
    model
    OLS     0.0
    SLX     0.0
    SAR     1.0
    SEM     0.0
    SDM     0.0
    SDEM    0.0
    Name: probability, dtype: float64
    """
    building, sampling = sorted_options("select_model", options, seed, ["lag", "error", "durbin"])
    data, building["noise"], priors = as_pandas(data), noise, building.pop("priors", None)
    candidates: Mapping[str, Any] = W if isinstance(W, Mapping) else {"": W}
    if len(candidates) > 1:
        candidates = checked_by_period(candidates)
    arguments: dict[str, tuple[str, dict[str, Any]]] = {}
    for name, weights in candidates.items():
        if weights is None:
            raise BayespatialError("select_model needs weights.")
        spec = noticing(Model, formula, data, lag=weights, **building)[0].spec
        lagged = {block for block in spec.design.blocks if block.lagged or block.inner_lags}
        if lagged - spec.design.response_lags.keys() or not spec.lag.weights or spec.lag.is_learned:
            raise BayespatialError(
                "select_model takes known weights, and adds the W() terms itself. Leave those out, "
                "or fit the models yourself and pass them to bsp.compare."
            )
        lags = "".join(f" + W({term})" for term in _lagged_terms(spec))
        for kind, (role, is_durbin) in KINDS.items():
            role = role or ("durbin" if spec.design.reads_weights else None)
            if role is None:
                arguments[kind] = formula, {}
            elif lags or not is_durbin:
                label = f"{kind}: {name}" if len(candidates) > 1 else kind
                arguments[label] = formula + lags * is_durbin, {role: weights}
    models = for_each(arguments, lambda pair: Model(pair[0], data, **pair[1], **building))
    models = _with_priors(
        models, {name: roles | building for name, (_, roles) in arguments.items()}, data, priors
    )
    controls = shared_controls(models)
    models = {name: with_controls(model, controls) for name, model in models.items()}
    result = ModelSelection(sampled(models, sampling, n_jobs))
    if not result.decisive:
        warn(result.verdict, IdentificationWarning)
    return result


def _with_priors(
    models: dict[str, Model], arguments: dict[str, dict[str, Any]], data: Table, given: Any
) -> dict[str, Model]:
    def has(model: Model, name: str) -> bool:
        stems = {"beta", *(row.partition("[")[0] for row in model.priors)}
        return name in {*stems, *model.priors, *(f"beta[{row}]" for row in model.priors)}

    given = dict(PriorChooser(given).given)
    unknown = [name for name in given if not any(has(model, name) for model in models.values())]
    out = {}
    for label, model in models.items():
        priors = {
            name: prior for name, prior in given.items() if has(model, name) or name in unknown
        }
        if priors:
            model = noticing(Model, model.formula, data, priors=priors, **arguments[label])[0]
        if model.spec.design.has_lags:
            model = _with_durbin_priors(model, data, arguments[label] | {"priors": priors})
        out[label] = model
    if any(p.is_improper for model in out.values() for p in model.spec.parameters):
        raise BayespatialError("The evidence of these models needs proper priors.")
    return out
