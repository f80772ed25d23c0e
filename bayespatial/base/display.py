"""How our objects show themselves, as text and in a notebook."""

from html import escape

import pandas as pd

_PLAIN = "tex2jax_ignore mathjax_ignore"  # Jupyter would read a user's $ as mathematics
_LEFT = 'style="text-align:left;white-space:pre-wrap"'


def number(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def table_text(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return table.to_string(float_format=number, na_rep="")


class Shown:
    """A title, some named facts and perhaps a table."""

    def _facts(self) -> tuple[str, dict[str, str]]:
        raise NotImplementedError

    def _shown_table(self) -> pd.DataFrame | None:
        return None

    def __repr__(self) -> str:
        title, facts = self._facts()
        width = max(map(len, facts), default=0) + 2
        indent = "\n" + " " * (width + 2)
        lines = [f"  {name:<{width}}" + fact.replace("\n", indent) for name, fact in facts.items()]
        table = self._shown_table()
        return "\n".join([title, *lines, *([] if table is None else ["", table_text(table)])])

    def _repr_html_(self) -> str:
        title, facts = self._facts()
        rows = "".join(
            f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{escape(fact)}</td></tr>"
            for name, fact in facts.items()
        )
        table = self._shown_table()
        below = "" if table is None else table.to_html(float_format=number, na_rep="", border=0)
        return f'<div class="{_PLAIN}"><b>{escape(title)}</b><table>{rows}</table>{below}</div>'
