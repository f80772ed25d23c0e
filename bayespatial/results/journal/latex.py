"""A table's layout in LaTeX."""

import re

from bayespatial.base.errors import BayespatialError
from bayespatial.base.text import escape_latex
from bayespatial.results.journal.layout import Cell, Layout, Row, placed


def latex_lines(
    layout: Layout, caption: str | None, label: str | None, booktabs: bool
) -> list[str]:
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label), re.ASCII):
        raise BayespatialError(f"label={label!r} may hold only letters, digits and : . / + - _.")
    rules = [r"\toprule", r"\midrule", r"\bottomrule", r"\cmidrule(lr)"]
    top, middle, bottom, partial = rules if booktabs else [*[r"\hline"] * 3, r"\cline"]
    widths = layout.widths
    lines = [r"\begin{tabular}{l" + "c" * (len(widths) - 1) + "}", top]
    for row in layout.head[:-1]:
        under = (f"{partial}{{{j + 1}-{j + cell.span}}}" for j, cell in placed(row) if j)
        lines += [_line(row), " ".join(under)]
    lines += [_line(layout.head[-1]), middle, *map(_line, layout.body)]
    lines += [middle, *map(_line, layout.foot), bottom]
    # The notes wrap at about the table's width, since a longer line would stretch its last column.
    ems = max(0.42 * sum(widths) + 1.1 * (len(widths) - 1), 14)
    notes = escape_latex(" ".join(layout.notes))
    box = rf"\parbox[t]{{{ems:.0f}em}}{{\footnotesize\raggedright {notes}}}"
    lines += [rf"\multicolumn{{{len(widths)}}}{{l}}{{{box}}} \\", r"\end{tabular}"]
    if caption is None and label is None:
        return lines
    title = rf"\caption{{{escape_latex(caption or '')}}}" + rf"\label{{{label}}}" * bool(label)
    return [r"\begin{table}[htbp]", r"\centering", title, *lines, r"\end{table}"]


def _line(row: Row) -> str:
    return "{}" + " & ".join(map(_cell, row)) + r" \\"


def _cell(cell: Cell) -> str:
    if cell.is_number and cell.text:
        text = re.sub(r"e(-\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", cell.text)
        return f"${text}" + f"{{}}^{{{'*' * cell.stars}}}" * bool(cell.stars) + "$"
    text = escape_latex(cell.typeset)
    return text if cell.span == 1 else rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}"
