"""The DataFrame that `side_by_side` returns, and its forms for a paper."""

import html
from typing import Literal, TypeAlias

from bayespatial.base.checks import check_choice, check_count, check_flag, check_text
from bayespatial.base.display import table_text
from bayespatial.base.errors import BayespatialError
from bayespatial.base.exports import LabelledTable
from bayespatial.results.journal.files import (
    Buffer,
    deliver,
    deliver_bytes,
    deliver_markup,
    takes_docx,
)
from bayespatial.results.journal.latex import latex_lines
from bayespatial.results.journal.layout import Layout, lay_out
from bayespatial.results.journal.markup import html_lines, markdown_lines
from bayespatial.results.journal.stars import NOTE, Stars
from bayespatial.results.journal.word import word_bytes

_Show: TypeAlias = Literal["interval", "sd"]


class SideBySide(LabelledTable):
    """A DataFrame whose LaTeX, Markdown and Word forms set each estimate over its uncertainty.

    `side_by_side` returns it. A part of it, or a rounded copy, has pandas' own layouts. In
    `to_csv` and `to_excel` of either, no label is a formula that a spreadsheet would run.

    Attributes
    ----------
    columns
        Pairs of a fit's name and a statistic: estimate, sd, lower or upper. With a list of
        horizons, the horizon stands between the two.
    attrs
        The "labels", the "prob", the "footer" and the "notes", which those forms print.

    Examples
    --------
    >>> table = bsp.side_by_side({"Posterior": fit, "ML": ml}, rows=["rho", "age"])
    >>> table["ML"].round(2)
         estimate    sd  lower  upper
    rho      0.31  0.05   0.22   0.40
    age     -0.86  0.09  -1.04  -0.67
    """

    _metadata = ["_stars"]  # not among the attrs, which pandas copies at every step
    _stars: Stars

    def __repr__(self) -> str:
        # pandas would leave out the middle columns
        return "\n".join([table_text(self), *self.attrs.get("notes", [])])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", []))
        table = super()._repr_html_() or ""
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _layout(self, digits: int, show: str, stars: bool, greek: bool) -> Layout:
        check_count("digits", digits, 0)
        if digits > 20:
            raise BayespatialError(f"digits={digits} is more than a number has.")
        check_choice("show", show, ["interval", "sd"])
        counts = self._stars.of(self) if check_flag("stars", stars) else None
        prob = f"{100 * self.attrs.get('prob', 0.95):g}%"
        below = {
            "interval": f"{prob} credible or confidence intervals in brackets.",
            "sd": "Posterior standard deviations or standard errors in parentheses.",
        }
        notes = [below[show], *([NOTE] if stars else []), *self.attrs.get("notes", [])]
        return lay_out(self, digits, show, counts, notes, greek)

    def to_latex(  # type: ignore[override]
        self,
        buf: Buffer = None,
        *,
        digits: int = 3,
        show: _Show = "interval",
        stars: bool = False,
        caption: str | None = None,
        label: str | None = None,
        booktabs: bool = False,
    ) -> str | None:
        """The table in LaTeX.

        Parameters
        ----------
        buf
            A path or an open file.
        digits
            The decimals. A row gets more if it is small, or if an sd would print as 0.
        show
            "interval" or "sd", for what stands under each estimate.
        stars
            Whether one, two and three stars mark the estimates whose 90%, 95% and 99% intervals
            exclude 0.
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
        >>> table.to_latex("prices.tex", show="sd", stars=True, caption="House prices")
        >>> print(table.to_latex().splitlines()[2])
        {} & Posterior & ML \\\\
        """
        check_text("caption", caption)
        layout = self._layout(digits, show, stars, greek=True)
        return deliver(latex_lines(layout, caption, label, check_flag("booktabs", booktabs)), buf)

    def to_word(
        self,
        buf: Buffer = None,
        *,
        digits: int = 3,
        show: _Show = "interval",
        stars: bool = False,
        caption: str | None = None,
    ) -> str | None:
        """The table as a Word document, or as a page of HTML that Word opens.

        Parameters
        ----------
        buf
            A path that ends in .docx, or a file that is open for bytes, gets a Word document. Any
            other gets HTML.
        digits, show, stars, caption
            As in `to_latex`.

        Returns
        -------
        str or None
            The HTML, if there is no `buf`.

        Examples
        --------
        >>> table = bsp.side_by_side({"Posterior": fit, "ML": ml})
        >>> table.to_word("prices.docx", caption="House prices")
        """
        check_text("caption", caption)
        layout = self._layout(digits, show, stars, greek=True)
        if not takes_docx(buf):
            return deliver_markup(html_lines(layout, caption), buf)
        deliver_bytes(word_bytes(layout, caption), buf)
        return None

    def to_markdown(
        self, buf: Buffer = None, *, digits: int = 3, show: _Show = "interval", stars: bool = False
    ) -> str | None:
        """The table in Markdown.

        Parameters
        ----------
        buf, digits, show, stars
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
        | Intervals | robust |
        | Observations | 293 |
        | AIC | -13.7 |
        """
        return deliver_markup(markdown_lines(self._layout(digits, show, stars, greek=False)), buf)
