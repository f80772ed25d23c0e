"""Several fits in one table, as a DataFrame or as a journal prints it."""

import codecs
import html
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Literal, TextIO, TypeAlias, overload

import numpy as np
import pandas as pd

from bayespatial.base.atomic import atomic_path
from bayespatial.base.checks import check_choice, check_count, check_flag, check_text, names_in
from bayespatial.base.display import table_text
from bayespatial.base.errors import BayespatialError, listing, suggestion, warn
from bayespatial.base.exports import LabelledTable
from bayespatial.base.notices import for_each
from bayespatial.base.summaries import COLUMNS
from bayespatial.base.text import escape_latex, escape_markdown
from bayespatial.results.comparability import Score, also_in_evidence, check_fits, comparable_sets
from bayespatial.results.result import Result, Sampled

_Fits: TypeAlias = Mapping[str, Result]
_What: TypeAlias = Literal["summary", "impacts"]
_Rows: TypeAlias = Iterable[Hashable] | None
_Text: TypeAlias = Literal["latex", "markdown", "html"]
_Show: TypeAlias = Literal["interval", "sd"]
_Buffer: TypeAlias = TextIO | str | os.PathLike[str] | None
_Labels: TypeAlias = Mapping[Hashable, str] | None
_SYMBOLS = {"rho": "\u03c1", "lambda": "\u03bb", "sigma": "\u03c3", "nu": "\u03bd", "tau": "\u03c4"}
STATISTICS = {
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "log_evidence": "Log evidence",
    "elpd_loo": "Leave-one-out elpd",
    "pseudo_r2": "Pseudo R\u00b2",
}
_AT_HAND = ["loglik", "aic", "bic", "log_evidence"]
_SCORES: dict[str, Score] = {
    "loglik": "likelihood",
    "aic": "likelihood",
    "bic": "likelihood",
    "log_evidence": "evidence",
    "elpd_loo": "loo",
}


class SideBySide(LabelledTable):
    """A DataFrame whose LaTeX, Markdown and Word forms set each estimate over its uncertainty.

    `side_by_side` returns it. A part of it, or a rounded copy, has pandas' own layouts. In
    `to_csv` and `to_excel` of either, no label is a formula that a spreadsheet would run.

    Attributes
    ----------
    columns
        Pairs of a fit's name and a statistic: estimate, sd, lower or upper.
    attrs
        The "labels", the "prob", the "footer" and each fit's kind of "intervals", which those forms
        print.

    Examples
    --------
    >>> table = bsp.side_by_side({"Posterior": fit, "ML": ml}, rows=["rho", "age"])
    >>> table["ML"].round(2)
         estimate    sd  lower  upper
    rho      0.31  0.05   0.22   0.40
    age     -0.86  0.09  -1.04  -0.67
    """

    def __repr__(self) -> str:
        # pandas would leave out the middle columns
        return "\n".join([table_text(self), *self._notes()])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        table = super()._repr_html_() or ""
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _notes(self) -> list[str]:
        """A sentence for each kind of interval, and for statistics that cannot be compared."""
        names: dict[str, list[str]] = {}
        for name, kind in self.attrs.get("intervals", {}).items():
            names.setdefault(kind, []).append(str(name))
        notes = [f"Intervals of {', '.join(some)}: {kind}." for kind, some in names.items()]
        notes = [f"Intervals: {kind}." for kind in names] if len(names) == 1 else notes
        return notes + self.attrs.get("notes", [])

    def _named(self, label: Hashable, greek: bool) -> str:
        given = self.attrs.get("labels", {})
        if label in given:
            return given[label]
        if isinstance(label, tuple):
            return ": ".join(given.get(part, str(part)) for part in label)
        stem, bracket, rest = str(label).partition("[")
        return (_SYMBOLS.get(stem, stem) if greek else stem) + bracket + rest

    def _rows(
        self, digits: int, show: str, greek: bool = False
    ) -> tuple[list[list[str]], list[list[str]], list[str]]:
        """The header and body, the footer, and notes on what is shown."""
        check_count("digits", digits, 0)
        if digits > 20:
            raise BayespatialError(f"digits={digits} is more than a number has.")
        check_choice("show", show, ["interval", "sd"])
        names = list(self.columns.unique(0))
        body = [["", *map(str, names)]]
        for label, row in zip(self.index, self.to_numpy().reshape(len(self), len(names), -1)):
            # A row of small numbers gets more decimals, so that it does not print as 0.000.
            size = np.nanmax(np.abs(row[:, :2]), initial=0)
            places = max(digits, 1 - int(np.floor(np.log10(size)))) if 0 < size < 0.01 else digits
            cells = [
                [f"{value:.{places}f}" if np.isfinite(value) else "" for value in r] for r in row
            ]
            below = [
                "" if not sd else f"({sd})" if show == "sd" else f"[{lower}, {upper}]"
                for _, sd, lower, upper in cells
            ]
            text = self._named(label, greek)
            body += [[text, *(cell[0] for cell in cells)], ["", *below]]
        footer = [[name, *values] for name, values in self.attrs.get("footer", {}).items()]
        prob = f"{100 * self.attrs.get('prob', 0.95):g}%"
        note = {
            "interval": f"{prob} credible or confidence intervals in brackets.",
            "sd": "Posterior standard deviations or standard errors in parentheses.",
        }
        return body, footer, [note[show], *self._notes()]

    def to_latex(  # type: ignore[override]
        self,
        buf: _Buffer = None,
        *,
        digits: int = 3,
        show: _Show = "interval",
        caption: str | None = None,
        label: str | None = None,
        booktabs: bool = False,
    ) -> str | None:
        """The table in LaTeX.

        Parameters
        ----------
        buf
            A path or an open file.
        digits, show
            The decimals, and "interval" or "sd" for what stands under each estimate.
        caption, label
            With either, the tabular stands in a floating table.
        booktabs
            Whether to use that package's rules. Otherwise it needs no package.

        Returns
        -------
        str or None
            The text, if there is no `buf`.

        Examples
        --------
        >>> table = bsp.side_by_side({"Posterior": fit, "ML": ml})
        >>> table.to_latex("prices.tex", show="sd", caption="House prices", label="tab:prices")
        >>> print(table.to_latex().splitlines()[2])
        {} & Posterior & ML \\\\
        """
        body, footer, notes = self._rows(digits, show, True)
        check_text("caption", caption)
        if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label), re.ASCII):
            raise BayespatialError(
                f"label={label!r} may hold only letters, digits and : . / + - _."
            )
        rules = [r"\toprule", r"\midrule", r"\bottomrule"]
        top, middle, bottom = rules if check_flag("booktabs", booktabs) else [r"\hline"] * 3

        def line(cells: list[str], numbers: bool) -> str:
            rest = [f"${c}$" if numbers and c else escape_latex(c) for c in cells[1:]]
            return " & ".join(["{}" + escape_latex(cells[0]), *rest]) + r" \\"

        width = len(body[0])
        lines = [
            r"\begin{tabular}{l" + "c" * (width - 1) + "}",
            top,
            line(body[0], False),
            middle,
            *(line(cells, True) for cells in body[1:]),
            middle,
            *(line([cells[0], *(_minus(c) for c in cells[1:])], False) for cells in footer),
            bottom,
            *(
                rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {escape_latex(note)}}} \\"
                for note in notes
            ),
            r"\end{tabular}",
        ]
        if caption is not None or label is not None:
            title = rf"\caption{{{escape_latex(caption or '')}}}"
            title += rf"\label{{{label}}}" * bool(label)
            lines = [r"\begin{table}[htbp]", r"\centering", title, *lines, r"\end{table}"]
        return _deliver(lines, buf)

    def to_word(
        self,
        buf: _Buffer = None,
        *,
        digits: int = 3,
        show: _Show = "interval",
        caption: str | None = None,
    ) -> str | None:
        """The table as a page of HTML, which Word opens as a table.

        Parameters
        ----------
        buf, digits, show, caption
            As in `to_latex`.

        Returns
        -------
        str or None
            The text, if there is no `buf`.

        Examples
        --------
        >>> table = bsp.side_by_side({"Posterior": fit, "ML": ml})
        >>> table.to_word("prices.html", caption="House prices")
        """
        body, footer, notes = self._rows(digits, show, True)
        check_text("caption", caption)
        rows, lines = [*body, *footer, *([note] for note in notes)], []
        for k, cells in enumerate(rows):  # Word heeds only styles that stand on the cells
            is_ruled = k in (0, 1, len(body), len(body) + len(footer))
            style = "padding:1pt 8pt;" + "border-top:1px solid;" * is_ruled
            width = len(rows[0]) - len(cells) + 1
            first = f'<td style="{style}" colspan="{width}">{html.escape(cells[0])}</td>'
            rest = (
                f'<td style="{style}" align="center">{html.escape(_minus(c) if k else c)}</td>'
                for c in cells[1:]
            )
            lines.append(f"<tr>{first}{''.join(rest)}</tr>")
        start = [
            '<!DOCTYPE html><html><head><meta charset="utf-8"></head><body>',
            '<table style="border-collapse:collapse">',
        ]
        start += [f"<caption>{html.escape(caption)}</caption>"] if caption else []
        return _deliver_markup([*start, *lines, "</table></body></html>"], buf)

    def to_markdown(
        self, buf: _Buffer = None, *, digits: int = 3, show: _Show = "interval"
    ) -> str | None:
        """The table in Markdown.

        Parameters
        ----------
        buf, digits, show
            As in `to_latex`.

        Returns
        -------
        str or None
            The text, if there is no `buf`.

        Examples
        --------
        >>> table = bsp.side_by_side({"ML": ml}, rows=["rho"], statistics=["aic"])
        >>> print(table.to_markdown(digits=2, show="sd").partition("\\n\\n")[0])
        |  | ML |
        | :-- | :-: |
        | rho | 0.31 |
        |  | (0.05) |
        | Model | SAR |
        | Method | ml |
        | Observations | 293 |
        | AIC | -13.7 |
        """
        body, footer, notes = self._rows(digits, show)
        rows = [[escape_markdown(cell) for cell in body[0]], [":--", *[":-:"] * (len(body[0]) - 1)]]
        rows += [[escape_markdown(cells[0]), *cells[1:]] for cells in body[1:]]
        rows += [[escape_markdown(cell) for cell in cells] for cells in footer]
        foot = " ".join([notes[0], *map(escape_markdown, notes[1:])])
        return _deliver_markup([*(f"| {' | '.join(cells)} |" for cells in rows), "", foot], buf)


def _minus(cell: str) -> str:
    return re.sub(r"(?<![\w-])-(?=\d)", "\u2212", cell)


def _statistic(fit: Result, name: str) -> str:
    if name == "elpd_loo":
        value = np.sum(np.asarray(fit.loo().elpd_i)) if isinstance(fit, Sampled) else None
    else:
        value = getattr(fit, name, None)
        value = value() if callable(value) else value
    return (
        "" if value is None or np.isnan(value) else f"{value:.{3 if name == 'pseudo_r2' else 1}f}"
    )


def _deliver_markup(lines: list[str], buf: _Buffer) -> str | None:
    """A file that is open in another encoding than UTF-8 gets ASCII, with character references."""
    if codecs.lookup(getattr(buf, "encoding", None) or "utf-8").name not in ("utf-8", "utf-8-sig"):
        lines = [line.encode("ascii", "xmlcharrefreplace").decode() for line in lines]
    return _deliver(lines, buf)


def _statistic_rows(
    fits: _Fits, shown: Iterable[str], are_asked_for: bool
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


def _deliver(lines: list[str], buf: _Buffer) -> str | None:
    text = "\n".join(lines) + "\n"
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        with atomic_path(buf) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return None


@overload
def side_by_side(
    fits: _Fits,
    what: _What = ...,
    *,
    rows: _Rows = ...,
    labels: _Labels = ...,
    statistics: Iterable[str] | None = ...,
    prob: float = ...,
    format: None = ...,
) -> SideBySide: ...
@overload
def side_by_side(
    fits: _Fits,
    what: _What = ...,
    *,
    rows: _Rows = ...,
    labels: _Labels = ...,
    statistics: Iterable[str] | None = ...,
    prob: float = ...,
    format: _Text,
) -> str: ...
def side_by_side(
    fits: _Fits,
    what: _What = "summary",
    *,
    rows: _Rows = None,
    labels: _Labels = None,
    statistics: Iterable[str] | None = None,
    prob: float = 0.95,
    format: _Text | None = None,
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
        What a paper calls some rows, variables or effects.
    statistics
        The rows at its foot, among "loglik", "aic", "bic", "log_evidence", "elpd_loo" and
        "pseudo_r2". By default they are those of the first four that can be compared. If you name
        one that cannot, it gets a row for each set of fits within which it can.
    prob
        The probability of the intervals.
    format
        "latex", "markdown" or "html", for text.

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
    shown = _AT_HAND if statistics is None else names_in("statistics", statistics)
    for name in shown:
        check_choice("statistics", name, STATISTICS)
    if not isinstance(labels, Mapping | None):
        raise BayespatialError('labels= takes a dict, such as {"INC": "Income"}.')
    tables = for_each(fits, lambda fit: getattr(fit, what)(prob=prob)[COLUMNS], always_named=True)
    every: list[Hashable] = []
    for table in tables.values():  # a new row goes after the one that precedes it in its own table
        position = 0
        for label in table.index:
            if label not in every:
                every.insert(position, label)
            position = every.index(label) + 1
    known = {*every, *(part for label in every if isinstance(label, tuple) for part in label)}
    if unknown := [name for name in labels or {} if name not in known]:
        warn(f"labels= names {listing(map(repr, unknown))}, which the table lacks.")
    if rows is not None:
        wanted = list(rows) if pd.api.types.is_list_like(rows) else [rows]
        found = [
            [x for x in every if w == x or (isinstance(x, tuple) and w == x[0])] for w in wanted
        ]
        if unknown := [w for w, matches in zip(wanted, found) if not matches]:
            raise BayespatialError(
                f"No fit has the row {unknown[0]!r}. {suggestion(unknown[0], every)}"
            )
        every = [label for matches in found for label in matches]
    index = pd.Index(every).set_names(table.index.names) if every else table.index
    out = SideBySide(pd.concat({name: t.reindex(index) for name, t in tables.items()}, axis=1))
    out.columns.names = [None, None]
    footer = {
        "Model": [
            str(table.attrs.get("model", getattr(getattr(f, "model", None), "acronym", "")))
            for f, table in zip(fits.values(), tables.values())
        ],
        "Method": ["posterior" if isinstance(f, Sampled) else f.method for f in fits.values()],
        "Observations": [f"{len(fit.spec.responses()):,}" for fit in fits.values()],
    }
    scores, notes = _statistic_rows(fits, shown, statistics is not None)
    footer |= scores
    footer["Converged"] = ["NO" * (not getattr(fit, "converged", True)) for fit in fits.values()]
    out.attrs = {"labels": {name: str(text) for name, text in (labels or {}).items()}}
    out.attrs |= {"prob": prob, "footer": {name: row for name, row in footer.items() if any(row)}}
    out.attrs["notes"] = notes
    out.attrs["intervals"] = {name: fit._intervals for name, fit in fits.items()}
    return out if format is None else getattr(out, f"to_{format}".replace("html", "word"))()
