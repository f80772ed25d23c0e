"""pandas objects whose labels stay text in the files that pandas writes."""

from typing import Any

import pandas as pd

from bayespatial.base.text import inert


class _Exports:
    def to_csv(self, *arguments: Any, **options: Any) -> str | None:
        """As pandas writes it, but text that a spreadsheet would run has a leading apostrophe."""
        return inert(self).to_csv(*arguments, **options)

    def to_clipboard(self, **options: Any) -> None:
        """As pandas copies it, but text that a spreadsheet would run has a leading apostrophe."""
        inert(self).to_clipboard(**options)

    def to_latex(self, *arguments: Any, **options: Any) -> str | None:
        """As pandas writes it, but escaped by default."""
        return pd.DataFrame(self).to_latex(*arguments, **{"escape": True, **options})

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """As pandas writes it, but no text becomes a formula."""
        table = pd.DataFrame(self)
        if not isinstance(excel_writer, pd.ExcelWriter):
            opening = {
                k: options.pop(k, None) for k in ("engine", "engine_kwargs", "storage_options")
            }
            with pd.ExcelWriter(excel_writer, **opening) as writer:
                self.to_excel(writer, sheet_name, **options)
        elif excel_writer.engine == "openpyxl":
            table.to_excel(excel_writer, sheet_name=sheet_name, **options)
            texts = _texts(table)
            for cell in (c for sheet in excel_writer.book for row in sheet.rows for c in row):
                if cell.data_type in ("f", "e") and cell.value in texts:  # a formula, or #N/A
                    cell.data_type = "s"
        else:
            inert(table).to_excel(excel_writer, sheet_name=sheet_name, **options)


def _texts(table: pd.DataFrame) -> set[str]:
    values = list(table.to_numpy(object).ravel())
    for axis in table.axes:
        values += [*axis.names, *(x for k in range(axis.nlevels) for x in axis.get_level_values(k))]
    return {value for value in values if isinstance(value, str)}


class LabelledSeries(_Exports, pd.Series):
    @property
    def _constructor(self) -> type[pd.Series]:
        return LabelledSeries

    @property
    def _constructor_expanddim(self) -> type[pd.DataFrame]:
        return LabelledTable


class LabelledTable(_Exports, pd.DataFrame):
    """Whatever pandas makes of it, by rounding or slicing, keeps its labels as text too."""

    _constructor_sliced = LabelledSeries

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return LabelledTable
