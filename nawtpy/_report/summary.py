"""The printed summary of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from .._core.estimands import ESTIMANDS
from .._errors import listing
from .._inference.analysis import Analysis
from .._inference.effects import estimate_effect
from .._inference.estimates import Estimates
from .._inference.record import Record
from .._sample.description import Description
from .._sample.mask import MISSING
from .effect import Effect, inference_header, inference_row
from .panels import Facts, Panel, Sheet
from .tables import number

# NAWT's standard error is "much the larger" beyond this multiple of standard IPW's.
_MUCH_LARGER = 1.5
_NUMBERS = (11, 11, 9, 7, 11, 11)


def summarize(
    analysis: Analysis, names: Sequence[str], treatment: str, title: str, alpha: float
) -> Summary:
    record, about = analysis.record, analysis.about
    found = record.estimates.pick("coefficient")
    columns = found.values, found.se, found.statistics, found.pvalues
    values = np.column_stack([*columns, found.intervals(alpha)])
    header = inference_header("coef", bool(np.isfinite(found.df[0])), alpha)
    coefficients = [
        inference_row(name, *row) for name, row in zip(names, values, strict=True)
    ]

    tables: list[Panel] = [Facts([], _facts(record, about, treatment), (), title)]
    notes = list(record.notes)
    if about.outcome is not None:
        answer = estimate_effect(analysis)
        effect, other = Effect._of(analysis, answer), analysis.yardsticks.standard
        standard = (
            Effect._of(analysis, replace(answer, estimates=other))
            if isinstance(other, Estimates)
            else other
        )
        top, rows = effect._table(alpha)
        if isinstance(standard, Effect):
            rows.append(["Standard IPW", *standard._table(alpha)[1][0][1:]])
        tables.append(Panel(["Effect", *top], rows, _NUMBERS))
        notes += [*_comparison(effect, standard), *effect._notes()]
    else:
        notes += found.failure_notes
    tables += [
        Panel(["Score model", *header], coefficients, _NUMBERS),
        _sizes(record, about),
    ]
    return Sheet(tables, notes + _model_notes(record, about))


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
        "Clusters:": covariance.n_clusters and str(covariance.n_clusters),
        "J statistic:": _per_model([test[0] for test in tests]),
        "J df:": " / ".join(str(test[1]) for test in tests),
        "J p-value:": _per_model([test[2] for test in tests]),
    }
    sides = ([[k, v] for k, v in side.items() if v] for side in (left, right))
    return [a + b for a, b in zip_longest(*sides, fillvalue=["", ""])]


def _per_model(values: Sequence[float | None]) -> str:
    return " / ".join(f"{value:.3f}" for value in values if value is not None)


def _sizes(record: Record, about: Description) -> Panel:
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
    return Panel(header, rows, [max(11, len(name) + 2) for name in header[1:]])


def _comparison(effect: Effect, standard: Effect | str | None) -> list[str]:
    if isinstance(standard, str):
        return [f"Standard IPW is not shown. {standard}"]
    if standard is None:
        return []
    notes = [f"Standard IPW: {note}" for note in standard._own.failure_notes]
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
    if record.j_tests() and record.covariance.n_clusters:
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
