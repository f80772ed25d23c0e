"""From a model's arguments to its `Spec`. Bad input is refused here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import explained
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.notices import silenced
from bayespatial.equation import areas, dynamics, endogenous, row_sums, spatial_effects, unseen
from bayespatial.equation.binding import indexes_panel, kept_weights, whole_weights
from bayespatial.equation.choices import choices_asked, choices_of_design, has_row_noise
from bayespatial.equation.clusters import groupings
from bayespatial.equation.correlated import with_first_period, with_group_levels
from bayespatial.equation.crossings import SERIAL, check_crossings
from bayespatial.equation.imputation import Imputer
from bayespatial.equation.regression import Regression, check_response
from bayespatial.equation.response import check_offsets, linear_response
from bayespatial.equation.spec import Options, Spec
from bayespatial.equation.table import (
    check_spelling,
    fitted_part,
    identified,
    read_columns,
    used_columns,
)
from bayespatial.families.registry import family_of
from bayespatial.noise.imputed import ImputedNoise
from bayespatial.noise.options import noise_of, parse_noise
from bayespatial.operators.base import product
from bayespatial.operators.dependence.base import (
    Dependence,
    Source,
    durbin_of,
)
from bayespatial.operators.dependence.periodic import Periodic
from bayespatial.operators.dynamic import Dynamic
from bayespatial.operators.first_period import FirstErrors, LatentDynamic
from bayespatial.operators.registry import spatial
from bayespatial.operators.unit_effects import UnitEffects
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import PriorLike
from bayespatial.tables.kinds import Table, plain_table
from bayespatial.tables.names import find_column, is_level
from bayespatial.terms.adoption import policy_calls, with_never
from bayespatial.terms.design import Design
from bayespatial.terms.distance_to import places_for
from bayespatial.terms.expression import Expression
from bayespatial.terms.factors import with_factors
from bayespatial.terms.formula import Formula, has_time_lags, parse, reads_of, with_offsets
from bayespatial.terms.history import refuse_past
from bayespatial.terms.lagged import by_layer
from bayespatial.terms.rows import Rows
from bayespatial.weights.sources import ByPeriod


@explained()
def specify(
    options: Options,
    given: Table,
    sources: Mapping[str, Source | ByPeriod | None],
    priors: Mapping[str, PriorLike] | None = None,
    id: str | None = None,
    replaced_response: Array | None = None,
    time: str | None = None,
) -> Spec:
    """Check a model's arguments, align its weights with its rows, and choose its priors."""
    typed, text = with_factors(with_offsets(parse(options["formula"]))), options["varying"]
    formula, spreading = spatial_effects.split(typed)
    assert formula.response is not None
    response, varying = formula.response, None if text is None else parse(text, response=False)
    if not response.columns:
        raise BayespatialError(f"The response, {response.label}, must hold a column of the data.")
    table, weights = identified(given, None), {r: s for r, s in sources.items() if s is not None}
    named = {
        endogenous.variable_named(name, table): endogenous.instrument_terms(name, texts, table)
        for name, texts in (options["instruments"] or {}).items()
    }
    scale = parse_noise(options["noise"])[1]
    formulas = [f for f in (formula, varying, scale, *named.values()) if f]
    precisions = (
        endogenous.variable_named(text, table) if (text := options.get("case_weights")) else None
    )
    clusters = options.get("cluster", [])
    of_family = list(family_of(options).columns.values())
    reads = reads_of(
        [*formulas, spreading, precisions, *of_family, *map(Expression.of_column, clusters)]
    )
    has_lags = has_time_lags(reads)
    if "family" in options:
        reads = dynamics.reads_of_rows(formula, reads)
    is_indexed = time is None and (
        options.get("is_panel") or indexes_panel(table.index, id, weights, has_lags)
    )
    given = (table if is_indexed else identified(table, id, time)).copy()
    is_panel = is_indexed or time is not None
    options = options | {"is_panel": True} if is_panel else options
    every = Rows.of_panel(given.index) if is_panel else Rows.of_units(given.index)
    check_spelling(given, columns := [read.column for read in reads.values()])
    for call in policy_calls(formula.factors):
        every.check_panel(call.label)
    if (places := places_for(formula.factors, weights, given)) is not None:
        options = options | {"places": options.get("places", places)}
    table = with_never(used_columns(given, columns), formula.factors)
    data, is_seen = fitted_part(table, every, reads, options["missing"])
    if clusters:  # too few are refused at once
        groupings(clusters, given[is_seen], every.taken(is_seen))
    if groups := areas.of_groups(weights, formulas, data):
        del weights["durbin"]
    whole = whole_weights(weights, given, every, is_seen)
    regressors = [e for f in formulas for e in f.factors]
    regressors += filter(
        None, [spreading, precisions, *of_family, *map(Expression.of_column, clusters)]
    )
    kinds = {r: w.distinct[0] if isinstance(w, Periodic) else w for r, w in whole.items()}
    of_effects = {"spatial re"} if spreading else set()
    asked = choices_asked(options, formula, kinds) | of_effects
    if is_map := areas.are_only_a_map(whole, formulas):
        options = options | {"unseen": None}
    grid = unseen.grid_of(
        table, every, is_seen, {} if is_map else whole, regressors, asked, options
    )
    as_given, seen_data, (every, is_seen, is_fitted, is_imputed) = given, data, grid
    rows = every.taken(is_fitted)
    kept = kept_weights(whole, rows)
    if is_imputed.any():
        imputer = imputer_of(every, is_seen, is_fitted, kept, regressors, options)
        table, given = imputer.filled(table, is_imputed), _extended(given, imputer, clusters)
    if has_unseen := rows.n > len(seen_data):
        data = plain_table(read_columns(table, every, reads, np.flatnonzero(is_fitted)))
    seen = np.flatnonzero(is_seen[is_fitted])
    lag_weights, durbin = kept.get("lag"), durbin_of(kept)
    matrices, chooser = durbin.matrices if durbin else None, PriorChooser(priors, options["adjust"])

    choices = choices_asked(options, formula, kept) | of_effects
    has_latent_past = "latent past" in choices
    spills_over = "lag" in kept or "error" in kept or has_latent_past
    check_crossings(choices, options)
    for terms in named.values():
        by_layer(terms, matrices)
    dynamics.check_periods(formula, data, rows)
    dynamics.check_lags_of_weights(formulas, durbin, every)
    dynamics.check_instruments(named, formula)
    y, lags = replaced_response, None
    if has_latent_past:
        spare = PriorChooser(priors, options["adjust"])  # the model's own chooses each prior once
        lags = dynamics.latent_lags(formula, family_of(options, spills_over), data, rows, y, spare)
    elif y is not None:
        lags = dynamics.simulated_lags(formula, data, rows, y)
    design = Design.of(
        formula,
        data,
        matrices,
        varying,
        absorbing=True,
        sparse=True,
        replaced=lags,
        sizes=options.get("sizes"),
        factors=options.get("factors"),
        places=options.get("places"),
        areas=areas.areas_of(formula, data, whole, groups),
        has_noise=has_row_noise(family_of(options), choices),
    )
    on_seen = unseen.on_rows(design, formula, seen_data, seen) if has_unseen else design
    family = family_of(options, spills_over).on(on_seen.frame)
    family.learn(on_seen.frame, response)
    y = check_response(family.read(on_seen.frame, response) if y is None else y, response.label)
    has_noise = any(block.is_row_noise for block in design.blocks)
    family.settle(chooser, y, spills_over or "serial" in options, has_noise)
    _check_terms(design, response, scale)
    check_offsets(formula, design, response)
    z, typical = linear_response(formula, family, on_seen, y, response.label)
    if has_unseen:
        y = np.full(rows.n, z.mean())
        y[seen] = z
        z, choices = y, choices | {"unseen"}
    choices |= choices_of_design(design, choices)
    check_crossings(choices, options)
    past = dynamics.past_of(design, response, kept, family)
    if "durbin" in kept and not design.reads_weights:
        warn("durbin= has no effect, because the formula has no W(...) term and no car().")
    instruments = endogenous.resolve_endogenous(named, design)
    first = endogenous.first_design(instruments, formula, varying, design)
    units = (
        [spatial_effects.stand_in(spreading, design, rows, "error" in kept)] if spreading else []
    )
    if options.get("controls"):
        lags_instruments, others = (
            any(f.lagged for f in named.values()),
            options.get("row_sums", ()),
        )
        design = row_sums.with_row_sums(design, kept, family.has_zero, lags_instruments, others)
        moved = endogenous.columns_of(instruments)
        shared = options.get("group_levels", {})
        design = with_group_levels(design, rows, lag_weights or durbin, first, moved, shared, units)
        if has_latent_past:
            design = with_first_period(design, rows, lag_weights or durbin)
    else:
        _warn_of_islands(lag_weights)
    dynamics.warn_of_first_period(design, rows, family)
    not_seen, on_seen = None, design
    if has_unseen:
        if (designs := _identified(design, formula, seen_data, seen)) is None:
            reason = "the seen rows alone do not identify the terms"
            if is_imputed.any():
                raise BayespatialError(reason)
            unseen.warn_of_lost(every.ids[is_fitted & ~is_seen], reason)
            with silenced():
                without = options | {"unseen": None}
                out = specify(without, as_given, sources, priors, None, replaced_response)
            return replace(out, id=id, time=time)
        design, on_seen = designs
        not_seen = unseen.Unseen(grid, as_given, on_seen, options.get("imputed_precision", 1.0))
    spread = float((typical if family.has_zero else on_seen.within(typical)).std() or typical.std())

    lag, errors = spatial(rows, kept, "lag", chooser), spatial(rows, kept, "error", chooser)
    if serial := options.get("serial"):
        errors = product(SERIAL[serial](rows, chooser), errors)
    if spreading:
        errors = product(UnitEffects(rows, chooser), errors)
    parameters: list[Parameter | None] = [*lag.parameters, *errors.parameters]
    sigma = family.sigma or family.sigma_prior
    noise = noise_of(options["noise"], data, matrices, chooser, spread, sigma, precisions)
    if not_seen and is_imputed.any():
        noise = ImputedNoise(noise, not_seen.roots)
    main = Regression(design, typical, spread, chooser, lag_weights, past=past, seen=on_seen)
    if past and has_latent_past:
        lag = LatentDynamic(lag, past, main.past_coefficients, kept)
        errors = FirstErrors(lag, kept, chooser, not (family.has_zero or family.sigma))
        parameters += errors.parameters
    elif past:
        lag = Dynamic(lag, past, main.past_coefficients, kept)
    stages = endogenous.first_stages(instruments, first, design, chooser) if first else []
    control = endogenous.controls("", stages, main.spread, chooser)
    parameters += [*noise.parameters, *family.parameters, *main.parameters(), control]
    for stage in stages:
        parameters += [stage.sigma, *stage.regression.parameters(), stage.earlier]
    return Spec(
        options, id, time, typed, response, varying, given, table, every, is_fitted, reads, whole,
        kept, design, y, family, z, replaced_response, lag, errors, noise, main, instruments,
        stages, control, [p for p in parameters if p], chooser.finished(), chooser.defaults,
        frozenset(choices), regressors, not_seen, groups,
    )  # fmt: skip


def imputer_of(
    rows: Rows,
    is_seen: Array,
    is_fitted: Array,
    dependence: Mapping[str, Dependence],
    regressors: Sequence[Expression],
    options: Options,
) -> Imputer:
    weights = durbin_of(dependence)
    assert weights is not None
    links = weights.matrices.sparse(weights.typical) / weights.scale
    return Imputer(rows, is_seen, is_fitted, links, regressors, options.get("cluster", []))


def _extended(given: pd.DataFrame, imputer: Imputer, clusters: Sequence[str]) -> pd.DataFrame:
    """With the added rows, each in a cluster and at a place."""
    labels = [find_column(given, name) for name in clusters if not is_level(given, name)]
    return imputer.extended(given, given.isna().to_numpy() & given.columns.isin(labels))


def _identified(
    design: Design, formula: Formula, data: pd.DataFrame, seen: Array
) -> tuple[Design, Design] | None:
    """On all the rows and on the seen ones, less the controls that only unseen rows call for."""
    on_seen = unseen.on_rows(design, formula, data, seen)
    is_open = unseen.unidentified(design, on_seen, seen)
    if any(is_open[where].any() and not block.is_added for block, where in design):
        return None
    blocks = [block for block, where in design if not is_open[where].any()]
    return design.with_blocks(blocks), on_seen.with_blocks(blocks)


def with_response(spec: Spec, y: Array, table: pd.DataFrame | None = None) -> Spec:
    """The same terms, weights and priors on another response, and perhaps other regressors."""
    data, sources = spec.given[spec.is_seen] if table is None else table, spec.sources()
    if spec.rows.is_panel or spec.unseen:
        data = spec.with_unfitted(data)
    else:
        sources |= {role: dependence.source() for role, dependence in spec.dependence.items()}
    with silenced():
        out = specify(spec.options, data, sources, spec.priors, replaced_response=y)
    return replace(out, id=spec.id, time=spec.time) if spec.rows.is_panel else out


def respecified(spec: Spec, table: pd.DataFrame | None = None, **changes: Any) -> Spec:
    """The same weights and given priors under other options, or on a table of the same rows."""
    table = spec.as_given if table is None else table
    priors = {name: prior for name, prior in spec.priors.items() if name not in spec.default_priors}
    options = cast(Options, spec.options | changes)
    with silenced():
        out = specify(options, table, spec.sources(), priors, None, spec.replaced_response)
    return replace(out, id=spec.id, time=spec.time)


def with_default_priors(spec: Spec) -> Spec:
    if spec.default_priors == set(spec.priors):
        return spec
    return respecified(replace(spec, default_priors=set(spec.priors)))


def seen_alone(spec: Spec) -> Spec:
    """As if the rows without an outcome had not existed."""
    return respecified(spec, unseen=None) if spec.unseen else spec


def as_written(spec: Spec) -> Spec:
    """Without the controls that the defaults added."""
    return respecified(spec, controls=False) if spec.design.added else spec


def _check_terms(design: Design, response: Expression, scale: Formula | None) -> None:
    held = [e for block in design.blocks for e in block.expressions]
    if len(response.columns) == 1 and any(e.columns == response.columns for e in held):
        raise BayespatialError(
            f"The response's column {response.columns[0]} is among the regressors too. "
            "For its spatial lag, pass lag= and leave it out of the terms."
        )
    if scale and set(response.columns) <= set(scale.columns):
        raise BayespatialError(
            f"noise= holds the response, {response.label}. The standard deviation may "
            "depend on regressors only."
        )
    refuse_past(scale.factors if scale else [], response, "noise=")


def _warn_of_islands(lag: Dependence | None) -> None:
    if lag and len(islands := lag.islands()):
        warn(
            f"The weights have {count(len(islands), 'island')} (ids {listing(islands)}). An "
            "island's lag is 0, which makes it an outlier and distorts rho when the response "
            "is far from 0. Leave adjust=False out, or link each to its nearest unit "
            "(W.link_islands)."
        )
