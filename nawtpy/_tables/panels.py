"""statsmodels' summary and its tables, laid out and escaped in our own way."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from operator import methodcaller
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .formats import NOTE_IN, latex
from .table import WIDTH, Exports, Table, cell, wrap


class Panel(SimpleTable):
    """A `Table` with a title, behind the methods of a statsmodels table."""

    def __init__(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[Any]],
        widths: Sequence[int],
        title: str = "",
    ):
        self._table = Table._of(header, rows)
        self._lines = [[cell(value) for value in row] for row in rows]
        self._header = list(header)
        self._widths = widths
        super().__init__(self._lines, headers=self._header, title=title)

    def _layout(self, row: list[str]) -> list[str]:
        """A name too long for its column goes on lines of its own above the numbers."""
        numbers = "".join(
            f" {v:>{w - 1}}" for v, w in zip(row[1:], self._widths, strict=True)
        )
        room = WIDTH - len(numbers.lstrip()) - 2
        if len(row[0]) <= room:
            return [(row[0].ljust(room + 2) + numbers.lstrip()).rstrip()]
        return [*textwrap.wrap(row[0], WIDTH), numbers.rjust(WIDTH).rstrip()]

    def as_text(self, **options: Any) -> str:
        lines = [line.center(WIDTH).rstrip() for line in textwrap.wrap(self.title, WIDTH)]
        lines.append("=" * WIDTH)
        if self._header:
            lines += [*self._layout(self._header), "-" * WIDTH]
        lines += [line for row in self._lines for line in self._layout(row)]
        return "\n".join([*lines, "=" * WIDTH])

    def as_html(self, **options: Any) -> str:
        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        opening = f'<table class="simpletable">{caption}'
        return self._table.as_html().replace("<table>", opening)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        title = f"\\textbf{{{latex(self.title)}}}\n\n" if self.title else ""
        body = title + self._table.as_latex()
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body

    def as_csv(self, **options: Any) -> str:
        title = NOTE_IN["csv"](cell(self.title)) if self.title else ""
        return title + self._table.as_csv()


class Facts(Panel):
    """Two columns of label and value."""

    def _layout(self, row: list[str]) -> list[str]:
        halves = []
        for label, value in (row[:2], row[2:]):
            room = (WIDTH - 4) // 2 - len(label)
            lines = textwrap.wrap(value, room - 1) or [""]
            halves.append(
                [
                    label + lines[0].rjust(room),
                    *(v.rjust(room + len(label)) for v in lines[1:]),
                ]
            )
        blank = " " * ((WIDTH - 4) // 2)
        return [f"{a}    {b}".rstrip() for a, b in zip_longest(*halves, fillvalue=blank)]


class Imbalances(Panel):
    """A label, a name of any length, and a number."""

    def _layout(self, row: list[str]) -> list[str]:
        room = WIDTH - 17 - len(row[2]) - 2
        *above, last = textwrap.wrap(row[1], room) or [""]
        lines = [*above, f"{last:{room}}  {row[2]}"]
        return [f"{'' if i else row[0]:17}{line}".rstrip() for i, line in enumerate(lines)]


class Sheet(Exports, Summary):
    """Shows the `leading` tables, then the notes, then the rest.

    `tables` keeps its own order, since programs pick from it by position.
    """

    _leading: Sequence[Panel] = ()

    def __init__(self, tables: list[Panel], leading: list[Panel], notes: list[str]):
        super().__init__()
        self.tables = tables
        self._leading = leading
        self.add_extra_txt([f"[{i}] {cell(note)}" for i, note in enumerate(notes, 1)])

    def _export(self, form: str) -> str:
        # Tables are lists, which compare by value, so they are told apart by identity.
        first = [table for table in self._leading if id(table) in map(id, self.tables)]
        rest = [table for table in self.tables if id(table) not in map(id, first)]
        write = methodcaller("as_latex_tabular" if form == "latex" else f"as_{form}")
        notes = str(self.extra_txt or "").splitlines()
        if form != "text":
            lead = "\\noindent " if form == "latex" else ""
            notes = [lead + NOTE_IN[form](note) for note in notes]
        elif notes:
            notes = ["Notes:", *map(wrap, notes)]
        between = "\n\n" if form == "latex" else "\n"
        rule = "=" * WIDTH
        whole = between.join([*map(write, first), *notes, *map(write, rest)])
        return whole.replace(f"{rule}\n{rule}", rule)
