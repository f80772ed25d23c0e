"""A table's layout as a Word document."""

import io
from datetime import UTC, datetime

from bayespatial.base.text import one_line
from bayespatial.results.journal.layout import Layout, placed

_FONT, _SIZE = "Times New Roman", 10
_CHARACTER, _PADDING, _MARGIN = 6.5, 14.0, 72.0  # in points, with room for a wider font


def word_bytes(layout: Layout, caption: str | None) -> bytes:
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.enum.table import WD_TABLE_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt, RGBColor

    document = Document()
    properties, page = document.core_properties, document.sections[0]
    properties.author = properties.comments = ""  # the template names its maker
    properties.created = properties.modified = datetime.now(UTC)
    for name in ("Normal", "Caption"):
        style = document.styles[name]
        style.font.name, style.font.size = _FONT, Pt(_SIZE)
        style.font.color.rgb = RGBColor(0, 0, 0)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
        style.paragraph_format.line_spacing = 1

    widths = [_CHARACTER * width + _PADDING for width in layout.widths]
    across, down = 612.0, 792.0
    if sum(widths) > across - 2 * _MARGIN:
        page.orientation, across, down = WD_ORIENT.LANDSCAPE, down, across
    page.page_width, page.page_height = Pt(across), Pt(down)
    page.left_margin = page.right_margin = Pt(_MARGIN)
    shrink = min(1, (across - 2 * _MARGIN) / sum(widths))
    indent = Pt((across - 2 * _MARGIN - shrink * sum(widths)) / 2)

    title = document.add_paragraph(one_line(caption), "Caption") if caption else None
    table = document.add_table(0, len(widths))
    table.alignment, table.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    for column, width in zip(table.columns, widths):
        column.width = Pt(shrink * width)
    rules = layout.rules
    for k, cells in enumerate(layout.rows):
        row = table.add_row()
        if k < len(layout.head):  # repeated on each page
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        boxes = row.cells
        for j, cell in placed(cells):
            box = boxes[j].merge(boxes[j + cell.span - 1]) if cell.span > 1 else boxes[j]
            paragraph = box.paragraphs[0]
            paragraph.add_run(one_line(cell.typeset))
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if j else WD_ALIGN_PARAGRAPH.LEFT
            is_underlined = k + 1 in rules or (j > 0 and k + 1 < len(layout.head))
            borders = OxmlElement("w:tcBorders")
            for side in ["w:top"] * (k == 0) + ["w:bottom"] * is_underlined:
                borders.append(OxmlElement(side, {qn("w:val"): "single", qn("w:sz"): "6"}))
            box._tc.get_or_add_tcPr().append(borders)
    notes = document.add_paragraph()
    notes.add_run(one_line(" ".join(layout.notes))).font.size = Pt(_SIZE - 2)
    for paragraph in filter(None, [title, notes]):
        paragraph.paragraph_format.left_indent = paragraph.paragraph_format.right_indent = indent
    document.save(file := io.BytesIO())
    return file.getvalue()
