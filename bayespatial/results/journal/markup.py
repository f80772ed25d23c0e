"""A table's layout in Markdown and in HTML."""

import html

from bayespatial.base.text import escape_markdown, one_line
from bayespatial.results.journal.layout import Cell, Layout, Row


def markdown_lines(layout: Layout) -> list[str]:
    """Markdown has one row of headings and no merged cells, so a fit's cells are repeated."""
    head = [", ".join(filter(None, parts)) for parts in zip(*map(_repeated, layout.head))]
    rows = [head, [":--", *[":-:"] * (len(head) - 1)], *map(_repeated, layout.body + layout.foot)]
    notes = escape_markdown(" ".join(layout.notes))
    return [*(f"| {' | '.join(cells)} |" for cells in rows), "", notes]


def _repeated(row: Row) -> list[str]:
    def text(cell: Cell) -> str:
        return cell.text + r"\*" * cell.stars if cell.is_number else escape_markdown(cell.text)

    return [text(cell) for cell in row for _ in range(cell.span)]


def html_lines(layout: Layout, caption: str | None) -> list[str]:
    lines = [
        '<!DOCTYPE html><html><head><meta charset="utf-8"></head><body>',
        '<table style="border-collapse:collapse">',
    ]
    lines += [f"<caption>{html.escape(one_line(caption))}</caption>"] if caption else []
    notes, rules = [[Cell(note, len(layout.widths))] for note in layout.notes], layout.rules
    for k, row in enumerate(layout.rows + notes):  # Word heeds only styles that stand on the cells
        style = "padding:1pt 8pt;" + "border-top:1px solid;" * (k in rules)
        cells = (
            f'<td style="{style}" colspan="{cell.span}" align="{"center" if j else "left"}">'
            f"{html.escape(one_line(cell.typeset))}</td>"
            for j, cell in enumerate(row)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return [*lines, "</table></body></html>"]
