"""The same analysis at several values of alpha."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from .._arguments import powers
from .._core.arms import effective_sizes
from .._core.effects import Outcome
from .._core.problem import Fit
from .._core.scores import RanOff, fit_scores
from .._errors import InputError, NoSolutionError
from .._inference.analysis import Analysis
from .._inference.effects import Answer, outcome_of
from .._inference.stacking import infer_effect
from .balance import worst_imbalance
from .effect import Effect
from .notes import REASONS
from .tables import NotedFrame

_COLUMNS = [
    *("estimate", "se", "lower", "upper", "effective_n", "effective_n_score"),
    *("max_imbalance", "note"),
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
    method = "score" if fit.spec.method == "cb" else fit.spec.method
    rows: list[dict[str, object]] = []
    for alpha in grid:
        rows.append({})
        spec = replace(fit.spec, method=method, alpha=alpha, omega=None)
        try:
            other = fit_scores(fit.problem, spec)
            rows[-1] |= _diagnostics(other)
            if y is not None:
                found = infer_effect(other, analysis.recipe, covariance, Outcome(y))
                effect = Effect._of(analysis, Answer(found, label))
                rows[-1] |= effect.summary_frame().iloc[0].to_dict()
        except RanOff as failure:
            rows[-1]["note"] = f"no solution: {REASONS[failure.stage]}"
        except NoSolutionError as failure:
            rows[-1]["note"] = str(failure)
    table = NotedFrame(rows, pd.Index(grid, name="alpha"), _COLUMNS)
    if y is not None:
        table.attrs["note"] = (
            f"{estimand.name} on {label}, with {covariance.kind} standard errors."
        )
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
