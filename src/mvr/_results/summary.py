"""The table that Fit.summary returns, as text, HTML and LaTeX."""

from __future__ import annotations

import textwrap
from itertools import zip_longest

_TITLE = "Mean-Variance Regression Results"
_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)

Row = tuple[str, ...]


class Summary:
    """A fit's facts, coefficients and notes. It prints as text, and a notebook shows it as HTML."""

    def __init__(
        self,
        facts: tuple[tuple[str, str], ...],
        tables: tuple[tuple[Row, ...], ...],  # each starts with its header
        notes: tuple[str, ...],
    ) -> None:
        self._facts, self._tables, self._notes = facts, tables, notes  # pickles hold these names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Summary) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self._tables)

    def _fact_rows(self) -> list[Row]:
        half = (len(self._facts) + 1) // 2
        pairs = zip_longest(self._facts[:half], self._facts[half:], fillvalue=("", ""))
        return [(*left, *right) for left, right in pairs]

    def as_text(self) -> str:
        """Lay the summary out as plain text.

        Returns
        -------
        str
            What `print` shows.
        """
        rows = [row for table in self._tables for row in table]
        widths = [max(len(cell) for cell in column) + 2 for column in zip(*rows, strict=True)]
        numbers = slice(1, -1 if rows[0][-1] == "df" else None)  # degrees of freedom need less
        least = 9 if "OLS" in rows[0] else 10
        widths[numbers] = [max(width, least) for width in widths[numbers]]
        half = max(len(label) + len(value) for label, value in self._facts) + 2
        width = max(_WIDTH, sum(widths), 2 * half + 4)
        widths[0] += width - sum(widths)
        half = (width - 4) // 2

        lines = [_TITLE.center(width).rstrip(), "=" * width]
        for row in self._fact_rows():
            left, right = (
                f"{label}:{value:>{half - len(label) - 1}}" if label else ""
                for label, value in (row[:2], row[2:])
            )
            lines.append(f"{left}{right:>{width - half}}".rstrip())
        for table in self._tables:
            header, *body = (
                row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))
                for row in table
            )
            lines += ["=" * width, header, "-" * width, *map(str.rstrip, body)]
        lines.append("=" * width)
        lines += [textwrap.fill(note, width) for note in self._notes]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Lay the summary out as HTML.

        Returns
        -------
        str
            Two tables and the notes.
        """
        import html

        def line(cells: Row, tag: str) -> str:
            label, *values = map(html.escape, cells)
            rest = "".join(f"<{tag}>{value}</{tag}>" for value in values)
            return f'<tr><th style="text-align: left">{label}</th>{rest}</tr>'

        facts = "".join(line(row, "td") for row in self._fact_rows())
        tables = "".join(
            f"<tbody>{line(header, 'th')}{''.join(line(row, 'td') for row in body)}</tbody>"
            for header, *body in self._tables
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{_TITLE}</caption>{facts}'
            f'</table><table style="text-align: right">{tables}</table>{notes}</div>'
        )

    def as_latex(self) -> str:
        """Lay the summary out as LaTeX.

        Returns
        -------
        str
            Two tabulars and the notes. They need no package.
        """

        def line(cells: Row) -> str:
            # The braces keep a leading "[" from being read as an argument of the line break before.
            return "{}" + " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        lines = [r"\begin{center}", r"\begin{tabular}{lrlr}", r"\hline"]
        lines += [*map(line, self._fact_rows()), r"\hline", r"\end{tabular}", "", r"\medskip"]
        lines.append(rf"\begin{{tabular}}{{l{'r' * (len(self._tables[0][0]) - 1)}}}")
        for header, *body in self._tables:
            lines += [r"\hline", line(header), r"\hline", *map(line, body)]
        lines += [r"\hline", r"\end{tabular}", r"\end{center}"]
        return "\n".join([*lines, *(note.translate(_LATEX) for note in self._notes)])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def format_number(value: float) -> str:
    """At least four significant digits, whatever the units."""
    if value == 0 or 0.1 <= abs(value) < 1e5:
        return f"{value:.4f}"
    return f"{value:#.4g}" if 1e-3 <= abs(value) < 0.1 else f"{value:.3e}"
