"""The balance table and the comparison across alpha."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ._core import balance
from ._core.arrays import Array
from ._core.problem import Fit
from ._core.scores import RanOff, fit_scores
from ._core.weights import arm_weights, effective_sizes, target_weights
from ._effect import Effect
from ._errors import NoSolutionError
from ._explain import REASONS
from ._tables import NotedFrame

DENOMINATORS = ("target", "treated", "control", "pooled", "all", "none")
BINARY = ("raw", "standardize")


def compared_groups(fit: Fit) -> tuple[tuple[str, str], Array, Array]:
    """Return two groups' names, and their weights (2, n) before and after weighting.

    A difference is the second group minus the first. A lone arm is compared with
    the target population.
    """
    problem, estimand = fit.problem, fit.estimand
    names = [arm.name for arm in estimand.arms]
    before = [problem.s * arm.holds(problem.t) for arm in estimand.arms]
    after = list(arm_weights(fit))
    if not estimand.is_contrast:
        target = target_weights(fit)
        names, before, after = (
            [*names, estimand.population],
            [*before, target],
            [*after, target],
        )
    before_, after_ = (np.array([w / w.sum() for w in pair]) for pair in (before, after))
    return (names[0], names[1]), before_, after_


def _spread_weights(fit: Fit, denominator: str) -> tuple[str, list[Array]]:
    """Return a denominator's name, and the weights of the variances it averages."""
    s, t, estimand = fit.problem.s, fit.problem.t, fit.estimand
    if denominator == "target":
        return f"sd of {estimand.population}", [target_weights(fit)]
    return {
        "control": (f"sd of {estimand.groups[0]}", [s * (1 - t)]),
        "treated": (f"sd of {estimand.groups[1]}", [s * t]),
        "pooled": ("pooled sd", [s * (1 - t), s * t]),
        "all": ("sd of all", [s]),
        "none": ("raw", []),
    }[denominator]


def balance_table(
    fit: Fit,
    x: Sequence[Array],
    names: Sequence[str],
    denominator: str = "target",
    binary: str = "raw",
) -> pd.DataFrame:
    (first, second), before, after = compared_groups(fit)
    spread_name, spread_weights = _spread_weights(fit, denominator)
    rows = {}
    for name, values in zip(names, x, strict=True):
        low, high = values.min(), values.max()
        if low == high:
            continue
        is_binary = bool(((values == low) | (values == high)).all())
        scaled_by, scale = "raw", high - low if is_binary else 1.0
        if spread_weights and (binary == "standardize" or not is_binary):
            variances = [balance.variance(values, w) for w in spread_weights]
            scaled_by, scale = spread_name, float(np.sqrt(np.mean(variances)))
            if not scale > 0:  # constant in that group, yet a difference must still show
                scaled_by, scale = (
                    "sd of all",
                    np.sqrt(balance.variance(values, fit.problem.s)),
                )
        means = np.array([before @ values, after @ values])
        variance = np.array(
            [[balance.variance(values, w) for w in pair] for pair in (before, after)]
        )
        defined = (variance[:, 0] > 0) & (not is_binary)
        ratios = np.divide(
            variance[:, 1], variance[:, 0], out=np.full(2, np.nan), where=defined
        )
        distances = balance.ks_distances(
            values, np.array([before[1] - before[0], after[1] - after[0]])
        )
        kind, differences = (
            "binary" if is_binary else "continuous",
            (means[:, 1] - means[:, 0]) / scale,
        )
        rows[name] = [
            kind,
            *differences,
            *ratios,
            *distances,
            *means[:, ::-1].ravel(),
            scale,
            scaled_by,
        ]
    stages = ("unadjusted", "adjusted")
    columns = [
        "type",
        *(f"{what}_{stage}" for what in ("diff", "var_ratio", "ks") for stage in stages),
        *(f"mean_{group}_{stage}" for stage in stages for group in (second, first)),
        "denominator",
        "scaled_by",
    ]
    table = NotedFrame(list(rows.values()), pd.Index(rows, name="covariate"), columns)
    standardized = (
        "are not standardized"
        if not spread_weights
        else f"are divided by the {spread_name} (n - 1)"
    )
    table.attrs["note"] = (
        f"Differences in means, {second} minus {first}, {standardized}"
        + (
            ", binary covariates too."
            if binary == "standardize" and spread_weights
            else "; binary covariates are left raw, as differences in proportions."
        )
    )
    return table


def comparison_table(
    fit: Fit, alphas: Sequence[float], effect_of: Callable[[Fit], Effect] | None
) -> pd.DataFrame:
    method = "score" if fit.spec.method == "cb" else fit.spec.method
    n_models, names = len(fit.models), [str(j) for j in range(len(fit.problem.x))]
    weighted = [not arm.is_target for arm in fit.estimand.arms]
    rows = []
    for alpha in alphas:
        row: dict[str, object] = {}
        try:
            other = fit_scores(
                fit.problem, replace(fit.spec, method=method, alpha=alpha, omega=None)
            )
            sizes = effective_sizes(other)
            imbalance = balance_table(other, list(fit.problem.x), names)[
                "diff_adjusted"
            ].abs()
            row = {
                "effective_n": sizes[n_models:-1][weighted].min(),
                "effective_n_score": sizes[:n_models].min(),
                "max_imbalance": imbalance.max(),
                "note": "standard IPW" if alpha == 0 and method == "score" else "",
            }
            if effect_of is not None:
                row |= effect_of(other).summary_frame().iloc[0].to_dict()
        except RanOff as failure:
            row["note"] = f"no solution: {REASONS[failure.stage]}"
        except NoSolutionError as failure:
            row["note"] = str(failure)
        rows.append(row)
    columns = [
        "estimate",
        "se",
        "lower",
        "upper",
        "effective_n",
        "effective_n_score",
        "max_imbalance",
        "note",
    ]
    return NotedFrame(rows, pd.Index(alphas, name="alpha"), columns)
