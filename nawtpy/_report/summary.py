"""The printed summary of a fit."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._core.estimands import ESTIMANDS
from .._errors import listing
from .._inference.record import Record
from .._sample.mask import MISSING
from .._sample.sample import Description
from .effect import Effect, inference_header, inference_row
from .tables import WIDTH, Table, cell, latex, number, wrap

# NAWT's standard error is "much the larger" beyond this multiple of standard IPW's.
_MUCH_LARGER = 1.5
_NUMBERS = (11, 11, 9, 7, 11, 11)


class _Panel(SimpleTable):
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


class _Facts(_Panel):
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


class _Summary(Summary):
    def __init__(self, tables: list[_Panel], notes: list[str]):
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


def summarize(
    record: Record,
    about: Description,
    effect: Effect | None,
    standard: Effect | str | None,
    names: Sequence[str],
    treatment: str,
    title: str,
    alpha: float,
) -> Summary:
    """`standard` is the standard IPW effect, or the reason why there is none."""
    inference, k = record.inference, len(names)
    columns = inference.estimates, inference.se, inference.statistics, inference.pvalues
    values = np.column_stack([*columns, inference.intervals(alpha)])[:k]
    header = inference_header("coef", bool(np.isfinite(inference.df[0])), alpha)
    coefficients = [
        inference_row(name, *row) for name, row in zip(names, values, strict=True)
    ]

    tables: list[_Panel] = [_Facts([], _facts(record, about, treatment), (), title)]
    notes = list(record.notes)
    if effect is not None:
        top, rows = effect._table(alpha)
        if isinstance(standard, Effect):
            rows.append(["Standard IPW", *standard._table(alpha)[1][0][1:]])
        tables.append(_Panel(["Effect", *top], rows, _NUMBERS))
        notes += [*_comparison(effect, standard), *effect._notes()]
    else:
        notes += inference.failure_notes
    tables += [
        _Panel(["Score model", *header], coefficients, _NUMBERS),
        _sizes(record, about),
    ]
    return _Summary(tables, notes + _model_notes(record, about))


def _facts(record: Record, about: Description, treatment: str) -> list[list[str]]:
    spec, covariance = record.spec, record.covariance
    is_contrast = ESTIMANDS[spec.estimand].is_contrast
    method = spec.method
    if spec.method == "gmm":
        method += ", two-step" if spec.twostep else ", continuously updating"
    alpha = "none" if record.alpha is None else f"{record.alpha:g}"
    left = {
        "Treatment:" if is_contrast else "Missing if:": treatment,
        "Treated level:" if is_contrast else "Missing level:": about.treated,
        "Outcome:": about.outcome or "none",
        "Estimand:": spec.estimand,
        "Method:": method,
        "Alpha:": "own omega"
        if spec.omega
        else alpha + f" ({spec.alpha})" * isinstance(spec.alpha, str),
        "Score share:": _per_model([m.scratio for m in record.models]),
        "Sample weights:": about.weights,
    }
    tests = record.j_tests()
    right = {
        "No. Observations:": str(about.nobs),
        "Rows dropped:": str(sum(about.dropped_rows.values())),
        "Link:": spec.link,
        "Converged:": str(record.converged),
        "Covariance Type:": covariance.kind,
        "Clusters:": covariance.n_groups and str(covariance.n_groups),
        "J statistic:": _per_model([test[0] for test in tests]),
        "J df:": " / ".join(str(test[1]) for test in tests),
        "J p-value:": _per_model([test[2] for test in tests]),
    }
    sides = ([[k, v] for k, v in side.items() if v] for side in (left, right))
    return [a + b for a, b in zip_longest(*sides, fillvalue=["", ""])]


def _per_model(values: Sequence[float | None]) -> str:
    return " / ".join(f"{value:.3f}" for value in values if value is not None)


def _sizes(record: Record, about: Description) -> _Panel:
    estimand = ESTIMANDS[record.spec.estimand]
    sizes = record.effective_sizes()
    counts = [about.nobs] * len(estimand.models) + [
        about.counts[a.level] for a in estimand.arms
    ]
    header = ["Sample size", *(name.replace("_", ", ") for name in sizes)]
    rows: list[list[Any]] = [
        ["Rows", *counts],
        ["Effective", *(f"{size:.1f}" for size in sizes.values())],
    ]
    return _Panel(header, rows, [max(11, len(name) + 2) for name in header[1:]])


def _comparison(effect: Effect, standard: Effect | str | None) -> list[str]:
    if isinstance(standard, str):
        return [f"Standard IPW is not shown. {standard}"]
    if standard is None:
        return []
    notes = [f"Standard IPW: {note}" for note in standard._inference.failure_notes]
    if not effect.se > _MUCH_LARGER * standard.se > 0:
        return notes
    return notes + [
        f"This standard error is {effect.se / standard.se:.1f} times that of standard IPW "
        f"({number(standard.se)}): these weights are much less precise on these data. See "
        "compare(), or use alpha='adaptive'."
    ]


def _model_notes(record: Record, about: Description) -> list[str]:
    spec, notes = record.spec, []
    if isinstance(spec.alpha, str):
        grid, skipped = (
            ", ".join(f"{a:g}" for a in v) for v in (spec.alpha_grid, record.skipped)
        )
        repeated = record.covariance.kind == "bootstrap"
        notes.append(
            f"Alpha {record.alpha:g} was chosen from {grid} by the {spec.alpha} rule"
            + f" (no solution at {skipped})" * bool(skipped)
            + (
                ". Each bootstrap replicate repeats the choice."
                if repeated
                else ". The sandwich standard errors ignore the choice."
            )
        )
    if record.j_tests() and record.covariance.n_groups:
        notes.append(
            "The J test assumes independent rows, so with clusters it has no p-value."
        )
    if about.balance:
        notes.append(f"Balance conditions: {about.balance}.")
    if about.dropped_rows:
        where = {MISSING: f" in {listing(about.missing_in)}"}
        reasons = (
            f"{n:,} {why}{where.get(why, '')}" for why, n in about.dropped_rows.items()
        )
        notes.append(f"Rows dropped: {'; '.join(reasons)}.")
    if about.dropped_columns:
        notes.append(f"Redundant columns dropped: {listing(about.dropped_columns)}.")
    if len(record.models) > 1:
        notes.append(
            "Each arm has its own score model; both are models of the probability of "
            "treatment. Paired figures are control / treated."
        )
    return notes
