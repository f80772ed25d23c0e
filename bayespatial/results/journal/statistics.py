"""The measures of fit at the foot of a table."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayespatial.results.comparability import Score, also_in_evidence, comparable_sets
from bayespatial.results.result import Result, Sampled

STATISTICS = {
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "log_evidence": "Log evidence",
    "elpd_loo": "Leave-one-out elpd",
    "pseudo_r2": "Pseudo R\u00b2",
}
AT_HAND = ["loglik", "aic", "bic", "log_evidence"]
_SCORES: dict[str, Score] = {
    "loglik": "likelihood",
    "aic": "likelihood",
    "bic": "likelihood",
    "log_evidence": "evidence",
    "elpd_loo": "loo",
}


def _statistic(fit: Result, name: str) -> str:
    if name == "elpd_loo":
        value = np.sum(np.asarray(fit.loo().elpd_i)) if isinstance(fit, Sampled) else None
    else:
        value = getattr(fit, name, None)
        value = value() if callable(value) else value
    return (
        "" if value is None or np.isnan(value) else f"{value:.{3 if name == 'pseudo_r2' else 1}f}"
    )


def statistic_rows(
    fits: Mapping[str, Result], shown: Iterable[str], are_asked_for: bool
) -> tuple[dict[str, list[str]], list[str]]:
    """Rows of the foot, and notes. Only numbers that can be compared share a row."""
    rows: dict[str, list[str]] = {}
    doubts: dict[str, dict[str, None]] = {}
    for statistic in shown:
        cells: dict[str, dict[str, str]] = {}
        for name, fit in fits.items():
            others = sorted(also_in_evidence(fit.spec)) if statistic == "log_evidence" else []
            label = STATISTICS[statistic] + f" (also of {', '.join(others)})" * bool(others)
            if cell := _statistic(fit, statistic):
                cells.setdefault(label, {})[name] = cell
        for label, row in cells.items():
            some, score = {name: fits[name] for name in row}, _SCORES.get(statistic)
            sets, subjects = comparable_sets(some, score) if score else ([list(row)], [])
            if subjects:
                doubts.setdefault(" and ".join(subjects), {})[STATISTICS[statistic]] = None
            for names in sets if are_asked_for or not subjects else []:
                title = label + f" ({', '.join(map(str, names))})" * bool(subjects)
                rows[title] = [row[name] if name in names else "" for name in fits]
    fate = "comparable only within a row" if are_asked_for else "left out as not comparable"
    notes = [
        f"{', '.join(names)}: {fate}, since the {what} differ." for what, names in doubts.items()
    ]
    return rows, notes
