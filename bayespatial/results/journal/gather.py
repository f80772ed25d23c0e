"""`side_by_side`: the tables of several fits, under one set of rows."""

import inspect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from bayespatial.base.checks import check_choice, check_flag, names_in, warn_of_idle
from bayespatial.base.errors import BayespatialError, listing, suggestion, warn
from bayespatial.base.notices import for_each
from bayespatial.base.summaries import COLUMNS
from bayespatial.impacts.held import Held
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.pairs import Grouping
from bayespatial.prediction.scales import Scale, scale_of
from bayespatial.results.comparability import check_fits
from bayespatial.results.impacts import ImpactResult, Names
from bayespatial.results.journal import foot
from bayespatial.results.journal.foot import Fits
from bayespatial.results.journal.layout import horizon_name
from bayespatial.results.journal.stars import Stars
from bayespatial.results.journal.statistics import AT_HAND, STATISTICS, statistic_rows
from bayespatial.results.journal.table import SideBySide
from bayespatial.results.result import Result

_What: TypeAlias = Literal["summary", "impacts"]
_Rows: TypeAlias = Iterable[Hashable] | None
_Text: TypeAlias = Literal["latex", "markdown", "html"]
_Labels: TypeAlias = Mapping[Hashable, str] | None
_Tables: TypeAlias = dict[str, list[pd.DataFrame]]  # by fit, one for each horizon


class _ImpactOptions(TypedDict, total=False):
    variables: Names
    horizon: Horizon | Sequence[Horizon]
    scale: Scale
    at: Held | None
    by: Grouping | None
    draws: int | None
    through: Literal["all", "own", "others"]


class _Options(_ImpactOptions, total=False):
    rows: _Rows
    labels: _Labels
    statistics: Iterable[str] | None
    footer: Mapping[str, Any] | None
    notes: str | Iterable[str]
    first_stage: bool
    prob: float


@overload
def side_by_side(
    fits: Fits, what: _What = ..., *, format: None = ..., **options: Unpack[_Options]
) -> SideBySide: ...
@overload
def side_by_side(
    fits: Fits, what: _What = ..., *, format: _Text, **options: Unpack[_Options]
) -> str: ...
def side_by_side(
    fits: Fits,
    what: _What = "summary",
    *,
    rows: _Rows = None,
    labels: _Labels = None,
    statistics: Iterable[str] | None = None,
    footer: Mapping[str, Any] | None = None,
    notes: str | Iterable[str] = (),
    first_stage: bool = False,
    prob: float = 0.95,
    format: _Text | None = None,
    **options: Any,
) -> SideBySide | str:
    """Several fits in one table, under the columns (fit, statistic).

    Parameters
    ----------
    fits
        By name.
    what
        "summary" or "impacts".
    rows
        Those to keep, in their order.
    labels
        What a paper calls some rows, variables, effects, horizons or rows of the foot. Rows of
        different fits that get one label are written as one row.
    statistics
        The measures at its foot, among "loglik", "aic", "bic", "log_evidence", "elpd_loo" and
        "pseudo_r2". By default they are those of the first four that can be compared. If you name
        one that cannot, it gets a row for each set of fits within which it can.
    footer
        Your own rows of the foot, by label. Each is a list with a value for each fit, a dict by
        fit, or one value for all. It replaces any row of that label, and None removes the row.
    notes
        Your own sentences, to stand under the table.
    first_stage
        Whether to keep the summaries' rows of first stages. Any that `rows` names are kept anyway.
    prob
        The probability of the intervals.
    format
        "latex", "markdown" or "html", for text.
    **options
        Those of `impacts`, such as `horizon` and `scale`. A list of horizons, such as [0, "long"],
        gives the columns (fit, horizon, statistic).

    Returns
    -------
    SideBySide or str

    Examples
    --------
    >>> fits = {"ML": ml, "2SLS": model.estimate("2sls")}
    >>> table = bsp.side_by_side(fits, "impacts", rows=["age"], labels={"age": "Age"})
    >>> table.xs("estimate", axis=1, level=1).round(2)
                         ML  2SLS
    variable effect
    age      direct   -0.87 -0.94
             indirect -0.37 -0.28
             total    -1.24 -1.22
    """
    check_fits(fits, 1)
    check_choice("what", what, ["summary", "impacts"])
    check_choice("format", format, [None, "latex", "markdown", "html"])
    shown = AT_HAND if statistics is None else names_in("statistics", statistics)
    for name in shown:
        check_choice("statistics", name, STATISTICS)
    if not isinstance(labels, Mapping | None):
        raise BayespatialError('labels= takes a dict, such as {"INC": "Income"}.')
    first_stage, notes = check_flag("first_stage", first_stage), names_in("notes", notes)
    fits, users_rows = dict(fits), foot.users_rows(footer, list(fits))
    _check_options(fits, what, options)
    horizons = _horizons(options.get("horizon"))
    calls = [options] if horizons is None else [options | {"horizon": h} for h in horizons]

    def tables_of(fit: Result, prob: float) -> list[pd.DataFrame]:
        return [getattr(fit, what)(prob=prob, **call)[COLUMNS] for call in calls]

    tables = for_each(fits, partial(tables_of, prob=prob), always_named=True)
    every, firsts = _merged_rows(tables), {name: some[0] for name, some in tables.items()}
    staged = {row for name, t in firsts.items() for row in fits[name]._first_stage_rows(t.index)}
    warn_of_idle("where no fit reports a first stage", first_stage=first_stage and not staged)
    kept = [row for row in every if first_stage or row not in staged]
    levels = next(iter(firsts.values())).index
    kept = kept if rows is None else _chosen_rows(rows, every)
    index = pd.Index(kept).set_names(levels.names) if kept else levels[:0]
    out = SideBySide(_joined(tables, index, horizons))

    def table_at(prob: float) -> pd.DataFrame:
        again = {name: tables_of(fit, prob) for name, fit in fits.items()}
        return _joined(again, index.unique(), horizons)

    unsigned = {name: fits[name]._unsigned_rows(t.index) for name, t in firsts.items()}
    out._stars = Stars(table_at, unsigned if what == "summary" else {})
    models = [
        str(t.attrs.get("model", getattr(getattr(fits[name], "model", None), "acronym", "")))
        for name, t in firsts.items()
    ]
    scores, doubts = statistic_rows(fits, shown, statistics is not None)
    lines = _scale_row(fits, options) | foot.described(fits, models, _with_parts(kept)) | scores
    lines["Converged"] = ["NO" * (not getattr(fit, "converged", True)) for fit in fits.values()]
    lines |= users_rows
    known = {*_with_parts(every), *lines, *(horizons or [])}
    if unknown := [name for name in labels or {} if name not in known]:
        warn(f"labels= names {listing(map(repr, unknown))}, which the table lacks.")
    intervals = foot.by_fit("Intervals", {k: fit._intervals for k, fit in fits.items()}, len(fits))
    out.attrs = {
        "labels": {name: str(text) for name, text in (labels or {}).items()},
        "prob": prob,
        "footer": {name: row for name, row in lines.items() if any(row)},
        "notes": [*_option_notes(calls), *intervals, *foot.control_notes(fits), *doubts, *notes],
    }
    return out if format is None else getattr(out, f"to_{format}".replace("html", "word"))()


def _check_options(fits: Fits, what: str, options: Mapping[str, Any]) -> None:
    for option in options:
        if option not in _ImpactOptions.__annotations__:
            raise BayespatialError(
                f"side_by_side has no option {option}=. "
                + (
                    f"Pass {option}= to to_latex, to_word or to_markdown."
                    if option in inspect.signature(SideBySide.to_latex).parameters
                    else suggestion(option, _Options.__annotations__)
                )
            )
        if what != "impacts":
            raise BayespatialError(f'{option}= is an option of impacts. Pass what="impacts".')
        for name, fit in fits.items():
            if option not in inspect.signature(getattr(fit, what)).parameters:
                raise BayespatialError(f"The impacts of {name!r} take no {option}=.")


def _horizons(given: Any) -> list[Horizon] | None:
    """None unless there is a list of them."""
    if not pd.api.types.is_list_like(given):
        return None
    horizons = list(given)
    if not horizons or len(set(map(str, horizons))) < len(horizons) or isinstance(given, set):
        raise BayespatialError(f'horizon={given!r} must list each one once, as [0, "long"] does.')
    return horizons


def _merged_rows(tables: _Tables) -> list[Hashable]:
    """A new row goes after the one that precedes it in its own table."""
    every: list[Hashable] = []
    for table in (table for some in tables.values() for table in some):
        position = 0
        for label in table.index:
            if label not in every:
                every.insert(position, label)
            position = every.index(label) + 1
    return every


def _with_parts(rows: list[Hashable]) -> set[Hashable]:
    return {*rows, *(part for label in rows if isinstance(label, tuple) for part in label)}


def _chosen_rows(rows: Any, every: list[Hashable]) -> list[Hashable]:
    """A row of impacts also answers to its variable, and to its group."""
    out = []
    for wanted in list(rows) if pd.api.types.is_list_like(rows) else [rows]:
        found = [x for x in every if wanted == x or (isinstance(x, tuple) and wanted in x[:-1])]
        if not found:
            raise BayespatialError(f"No fit has the row {wanted!r}. {suggestion(wanted, every)}")
        out += found
    return out


def _joined(tables: _Tables, index: pd.Index, horizons: list[Horizon] | None) -> pd.DataFrame:
    levels: list[Any] = [list(tables), *([horizons] if horizons else []), COLUMNS]
    # Codes in the order given, so that pandas selects by them without sorting 0 and "long".
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    values = [table.reindex(index).to_numpy(float) for some in tables.values() for table in some]
    return pd.DataFrame(np.hstack(values), index, pd.MultiIndex(levels, list(codes)))


def _scale_row(fits: Fits, options: Mapping[str, Any]) -> foot.Foot:
    if "scale" not in options:
        return {}
    specs = [fit.spec for fit in fits.values() if isinstance(fit, ImpactResult)]
    return {"Impacts on": [scale_of(spec, options["scale"]).label for spec in specs]}


def _option_notes(calls: list[dict[str, Any]]) -> list[str]:
    """What the headings do not say of the impacts."""
    options, notes = calls[0], []
    if len(calls) == 1 and (horizon := options.get("horizon", 0)) != 0:
        notes.append(f"Horizon: {horizon_name(horizon).lower()}.")
    if (at := options.get("at")) is not None:
        notes += [f"Impacts at {name} = {value}." for name, value in at.items()]
    if (through := options.get("through", "all")) != "all":
        notes.append(f"Impacts through: {through}.")
    return notes
