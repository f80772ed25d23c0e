"""Several fits in one table, as a DataFrame or as a journal prints it."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Literal, TextIO, TypeAlias, overload

import numpy as np
import pandas as pd

from bayespatial.base.atomic import atomic_path
from bayespatial.base.checks import check_choice, check_count
from bayespatial.base.display import table_text
from bayespatial.base.errors import BayespatialError, suggestion
from bayespatial.base.notices import for_each
from bayespatial.base.summaries import COLUMNS
from bayespatial.base.text import escape_latex, escape_markdown
from bayespatial.results.comparison import check_fits
from bayespatial.results.result import Result, Sampled

_Fits: TypeAlias = Mapping[str, Result]
_What: TypeAlias = Literal["summary", "impacts"]
_Rows: TypeAlias = Iterable[Hashable] | None
_Text: TypeAlias = Literal["latex", "markdown"]
_Show: TypeAlias = Literal["interval", "sd"]
_Buffer: TypeAlias = TextIO | str | os.PathLike[str] | None


class SideBySide(pd.DataFrame):
    """A DataFrame whose to_latex() and to_markdown() set each estimate over its uncertainty."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame  # a slice of it may lack the columns that the layout needs

    def __repr__(self) -> str:
        return table_text(self)  # pandas would leave out the middle columns

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{super()._repr_html_() or ""}</div>'

    def _rows(self, digits: int, show: str) -> tuple[list[list[str]], list[list[str]], str]:
        """The header and body, the footer, and a note on what is shown."""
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
            text = ": ".join(map(str, label)) if isinstance(label, tuple) else str(label)
            body += [[text, *(cell[0] for cell in cells)], ["", *below]]
        footer = [[name, *values] for name, values in self.attrs.get("footer", {}).items()]
        prob = f"{100 * self.attrs.get('prob', 0.95):g}%"
        note = {
            "interval": f"{prob} credible or confidence intervals in brackets.",
            "sd": "Posterior standard deviations or standard errors in parentheses.",
        }
        return body, footer, note[show]

    def to_latex(
        self, buf: _Buffer = None, *, digits: int = 3, show: _Show = "interval"
    ) -> str | None:
        """A tabular that needs no package. `show` is "interval" or "sd"."""
        body, footer, note = self._rows(digits, show)

        def line(cells: list[str], numbers: bool) -> str:
            rest = [f"${c}$" if numbers and c else escape_latex(c) for c in cells[1:]]
            return " & ".join(["{}" + escape_latex(cells[0]), *rest]) + r" \\"

        width = len(body[0])
        lines = [
            r"\begin{tabular}{l" + "c" * (width - 1) + "}",
            r"\hline",
            line(body[0], False),
            r"\hline",
            *(line(cells, True) for cells in body[1:]),
            r"\hline",
            *(line(cells, False) for cells in footer),
            r"\hline",
            rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {escape_latex(note)}}} \\",
            r"\end{tabular}",
        ]
        return _deliver(lines, buf)

    def to_markdown(
        self, buf: _Buffer = None, *, digits: int = 3, show: _Show = "interval"
    ) -> str | None:
        body, footer, note = self._rows(digits, show)
        rows = [[escape_markdown(cell) for cell in body[0]], [":--", *[":-:"] * (len(body[0]) - 1)]]
        rows += [[escape_markdown(cells[0]), *cells[1:]] for cells in body[1:]]
        rows += [[escape_markdown(cell) for cell in cells] for cells in footer]
        return _deliver([*(f"| {' | '.join(cells)} |" for cells in rows), "", note], buf)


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
    fits: _Fits, what: _What = ..., *, rows: _Rows = ..., prob: float = ..., format: None = ...
) -> SideBySide: ...
@overload
def side_by_side(
    fits: _Fits, what: _What = ..., *, rows: _Rows = ..., prob: float = ..., format: _Text
) -> str: ...
def side_by_side(
    fits: _Fits,
    what: _What = "summary",
    *,
    rows: _Rows = None,
    prob: float = 0.95,
    format: _Text | None = None,
) -> SideBySide | str:
    """The summaries, or with what="impacts" the impacts, under columns (fit, statistic).

    `rows` chooses and orders the rows. With format="latex" or "markdown" the result is text.
    """
    check_fits(fits, 1)
    check_choice("what", what, ["summary", "impacts"])
    check_choice("format", format, [None, "latex", "markdown"])
    tables = for_each(fits, lambda fit: getattr(fit, what)(prob=prob)[COLUMNS], always_named=True)
    labels: list[Hashable] = []
    for table in tables.values():  # a new row goes after the one that precedes it in its own table
        position = 0
        for label in table.index:
            if label not in labels:
                labels.insert(position, label)
            position = labels.index(label) + 1
    if rows is not None:
        wanted = list(rows) if pd.api.types.is_list_like(rows) else [rows]
        found = [
            [x for x in labels if w == x or (isinstance(x, tuple) and w == x[0])] for w in wanted
        ]
        if unknown := [w for w, own in zip(wanted, found) if not own]:
            raise BayespatialError(
                f"No fit has the row {unknown[0]!r}. {suggestion(unknown[0], labels)}"
            )
        labels = [label for own in found for label in own]
    index = pd.Index(labels).set_names(table.index.names) if labels else table.index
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
    out.attrs = {"prob": prob, "footer": {name: row for name, row in footer.items() if any(row)}}
    return out if format is None else getattr(out, f"to_{format}")()
