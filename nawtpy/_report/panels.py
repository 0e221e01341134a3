"""statsmodels' summary and its tables, laid out and escaped in our own way."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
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


def _csv_lines(lines: Sequence[str]) -> str:
    return Table._of([], [], lines).as_csv()


class Sheet(Summary):
    def __init__(self, tables: list[Panel], notes: list[str]):
        super().__init__()
        self.tables = tables
        self.add_extra_txt([f"[{i}] {cell(note)}" for i, note in enumerate(notes, 1)])

    def _notes(self) -> list[str]:
        return str(self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        first, *rest = (table.as_text() for table in self.tables)
        tables = [first, *(text.partition("\n")[2] for text in rest)]  # one rule between
        notes = ["", "Notes:", *map(wrap, self._notes())] if self._notes() else []
        return "\n".join([*tables, *notes])

    def as_latex(self) -> str:
        notes = (f"\\noindent {latex(note)}" for note in self._notes())
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_html(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes())
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_csv(self) -> str:
        return "\n".join(
            [*(table.as_csv() for table in self.tables), _csv_lines(self._notes())]
        )
