"""statsmodels' summary and its tables, laid out and escaped in our own way."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .tables import WIDTH, Table, cell, latex, wrap


class Panel(SimpleTable):
    """A statsmodels table that wraps long names and escapes them on export."""

    def __init__(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[Any]],
        widths: Sequence[int],
        title: str = "",
    ):
        self._table = Table._of(header, rows)
        self._lines = [[cell(value) for value in row] for row in rows]
        self._header, self._widths = list(header), widths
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
        caption = f"<caption>{html.escape(self.title)}</caption>" * bool(self.title)
        return self._table.as_html().replace(
            "<table>", f'<table class="simpletable">{caption}'
        )

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        body = (
            f"\\textbf{{{latex(self.title)}}}\n\n" * bool(self.title)
            + self._table.as_latex()
        )
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body

    def as_csv(self, **options: Any) -> str:
        return _csv_lines([self.title] * bool(self.title)) + self._table.as_csv()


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


def _csv_lines(lines: Sequence[str]) -> str:
    return Table._of([], [], lines).as_csv()


class Sheet(Summary):
    """Shows the `leading` tables, then the notes, then the rest.

    `tables` keeps its own order, since programs pick from it by position.
    """

    _leading: Sequence[Panel] = ()

    def __init__(self, tables: list[Panel], leading: list[Panel], notes: list[str]):
        super().__init__()
        self.tables, self._leading = tables, leading
        self.add_extra_txt([f"[{i}] {cell(note)}" for i, note in enumerate(notes, 1)])

    def _parts(self) -> tuple[list[Any], list[str], list[Any]]:
        def among(table: Any, tables: list[Any]) -> bool:
            return any(
                table is other for other in tables
            )  # as lists, they compare by value

        first = [table for table in self._leading if among(table, self.tables)]
        rest = [table for table in self.tables if not among(table, first)]
        return first, str(self.extra_txt or "").splitlines(), rest

    def _join(
        self, between: str, table: Callable[[Any], str], note: Callable[[str], str]
    ) -> str:
        first, notes, rest = self._parts()
        return between.join([*map(table, first), *map(note, notes), *map(table, rest)])

    def as_text(self) -> str:
        first, notes, rest = self._parts()
        lines = [table.as_text() for table in first]
        lines += ["Notes:", *map(wrap, notes)] if notes else []
        lines += [table.as_text() for table in rest]
        rule = "=" * WIDTH
        return "\n".join(lines).replace(f"{rule}\n{rule}", rule)

    def as_latex(self) -> str:
        return self._join(
            "\n\n", lambda t: t.as_latex_tabular(), lambda note: f"\\noindent {latex(note)}"
        )

    def as_html(self) -> str:
        return self._join("\n", lambda t: t.as_html(), lambda n: f"<p>{html.escape(n)}</p>")

    def as_csv(self) -> str:
        return self._join("\n", lambda t: t.as_csv(), lambda note: _csv_lines([note]))
