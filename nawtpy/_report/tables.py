"""Tables as plain text, Markdown, LaTeX, HTML and CSV, with names kept as text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

from .._errors import InputError

WIDTH = 78

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # each can continue a preceding \\
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_SIGNED_NUMBER = re.compile(r"[-+](\d[\d.]*(e[-+]?\d+)?|inf)")


def number(value: float) -> str:
    """Format in at most ten characters, with at least three significant digits."""
    size = abs(value)
    if size == 0 or not np.isfinite(size):
        return f"{value + 0.0:g}"
    if size < 1e-4 or size >= 1e9 - 1:
        return f"{value:.3e}"
    if size < 0.01:
        return f"{value:.6f}"
    return f"{value:.{min(4, max(0, 8 - len(str(int(size + 0.5)))))}f}"


def cell(value: Any) -> str:
    if isinstance(value, Real) and not isinstance(value, Integral):
        return number(float(value))
    return re.sub(r"[\r\n\t]", " ", str(value))


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text)


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(
        text
    )
    return "'" + text if risky else text


class Table(str):
    """A table and its notes. It prints as plain text, and converts to other forms."""

    _header: list[str]
    _rows: list[list[str]]
    _notes: list[str]

    @classmethod
    def _of(
        cls, header: Sequence[Any], rows: Sequence[Sequence[Any]], notes: Sequence[str] = ()
    ) -> Table:
        top, body = [cell(h) for h in header], [[cell(v) for v in row] for row in rows]
        text = _tabulate(top, body, "simple", str)
        table = cls("\n".join([text, *[""] * bool(notes), *map(wrap, notes)]))
        table._header, table._rows, table._notes = top, body, [cell(n) for n in notes]
        return table

    def _render(self, form: str, escape: Callable[[str], str], note: str) -> str:
        table = _tabulate(self._header, self._rows, form, escape)
        return "\n\n".join([table, *(note.format(escape(n)) for n in self._notes)])

    def as_text(self) -> str:
        """Return plain text."""
        return str(self)

    def as_markdown(self) -> str:
        """Return a Markdown pipe table."""
        return self._render("pipe", markdown, "{}")

    def as_latex(self) -> str:
        """Return a LaTeX tabular, which needs no packages."""
        return self._render("latex_raw", latex, "{}")

    def as_html(self) -> str:
        """Return an HTML table."""
        return self._render("unsafehtml", html.escape, "<p>{}</p>")

    def as_csv(self) -> str:
        """Return comma-separated values."""
        rows = [
            *[self._header] * bool(self._header),
            *self._rows,
            *([n] for n in self._notes),
        ]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(
            [_inert(c) for c in row] for row in rows
        )
        return out.getvalue()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.as_html()


def wrap(note: str) -> str:
    return textwrap.fill(note, WIDTH, break_on_hyphens=False)


def _tabulate(
    header: list[str], rows: list[list[str]], form: str, escape: Callable[[str], str]
) -> str:
    def is_numeric(column: tuple[str, ...]) -> bool:
        return all(not c or _SIGNED_NUMBER.fullmatch("+" + c.lstrip("-")) for c in column)

    aligns = ["right" if is_numeric(c) else "left" for c in zip(*rows, strict=True)]
    return str(
        tabulate(
            [[escape(c) for c in row] for row in rows],
            [escape(h) for h in header],
            tablefmt=form,
            disable_numparse=True,
            colalign=["left", *aligns[1:]] if rows else None,
        )
    )


def format_table(frame: pd.DataFrame) -> Table:
    """Return a frame, such as `balance()` or `compare()`, as a table to print or export.

    Parameters
    ----------
    frame : DataFrame
        Its index becomes the first column, and ``frame.attrs["note"]`` the note.
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"format_table takes a pandas DataFrame, not {type(frame).__name__}."
        )
    rows = [
        [
            f"{label:g}" if isinstance(label, float) else label,
            *("" if pd.isna(v) else v for v in values),
        ]
        for label, *values in frame.itertuples(name=None)
    ]
    note = frame.attrs.get("note")
    return Table._of([frame.index.name or "", *frame.columns], rows, [note] if note else [])


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints every row and column, and then its note.

    Anything derived from it, or pickled, is a plain DataFrame.
    """

    def __repr__(self) -> str:
        table = self.to_string(line_width=WIDTH, float_format=number)
        return f"{table}\n\n{wrap(self.attrs.get('note', ''))}".rstrip()

    def _repr_html_(self) -> str:
        note = html.escape(self.attrs.get("note", ""))
        return f"{self.to_html(float_format=number)}<p>{note}</p>"

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)
