"""The same analysis at several values of alpha."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from .._arguments import powers
from .._core.arms import distances, effective_sizes
from .._core.effects import Outcome
from .._core.problem import BALANCING, Fit
from .._core.scores import NoOverlap, RanOff
from .._core.selection import fit_at
from .._errors import InputError, NoSolutionError
from .._inference.analysis import Analysis
from .._inference.effects import Answer, outcome_of
from .balance import worst_imbalance
from .effect import Effect
from .failures import REASONS
from .tables import NotedFrame

_COLUMNS = [
    *("estimate", "se", "lower", "upper", "effective_n", "effective_n_score"),
    *("max_imbalance", "distance", "note"),
]


def comparison_table(analysis: Analysis, alphas: Any, outcome: Any) -> pd.DataFrame:
    estimand, fit = analysis.estimand, analysis.fit
    if not estimand.navigated:
        raise InputError(
            f"The {estimand.name} always uses alpha=0, so there is nothing to compare."
        )
    default = sorted({0.0, 1.0, 2.0, 3.0, 4.0, analysis.record.alpha or 0.0})
    grid = default if alphas is None else powers(alphas, "alphas")
    covariance, y = analysis.record.covariance.as_sandwich(), None
    if outcome is not None or analysis.about.outcome is not None:
        y, label, _ = outcome_of(analysis, outcome)
    base = replace(fit.spec, omega=None)
    if base.method == "kernel":  # its penalty belongs to its basis
        base = replace(base, penalty=0.0, l1_ratio=0.0)
    base = replace(base, method="score") if base.method in BALANCING else base
    solved = {}
    rows: list[dict[str, object]] = []
    for alpha in grid:
        rows.append({})
        try:
            other = fit_at(fit.problem, replace(base, alpha=alpha))
            solved[len(rows) - 1] = other
            rows[-1] |= _diagnostics(other)
            if y is not None:
                found = replace(
                    analysis.fitted, fit=other, covariance=covariance
                ).infer_effect(lambda _: Outcome(y))
                effect = Effect._of(analysis, Answer(found, label))
                rows[-1] |= effect.summary_frame().iloc[0].to_dict()
        except RanOff as failure:
            rows[-1]["note"] = f"no solution: {REASONS[failure.stage]}"
        except NoOverlap:
            rows[-1]["note"] = "no solution, for lack of overlap"
        except NoSolutionError as failure:
            rows[-1]["note"] = str(failure)
    own, *others = distances([fit, *solved.values()])
    for i, distance in zip(solved, others, strict=True):
        rows[i]["distance"] = distance
    table = NotedFrame(rows, pd.Index(grid, name="alpha"), _COLUMNS)
    if y is not None:
        table.attrs["note"] = (
            f"{estimand.name} on {label}, with {covariance.kind} standard errors."
        )
    if fit.spec.alpha is None:
        note = table.attrs.get("note", "")
        table.attrs["note"] = f"{note} The fit's own distance is {own:.4g}.".lstrip()
    return table


def _diagnostics(fit: Fit) -> dict[str, object]:
    sizes, n_models = effective_sizes(fit), len(fit.models)
    weighted = [not arm.is_target for arm in fit.arms]
    return {
        "effective_n": sizes[n_models:-1][weighted].min(),
        "effective_n_score": sizes[:n_models].min(),
        "max_imbalance": worst_imbalance(fit),
        "note": "standard IPW" if fit.spec.is_standard else "",
    }
