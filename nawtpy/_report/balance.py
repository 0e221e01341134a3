"""The balance table."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import choice
from .._core import balance
from .._core.arms import target_weights
from .._core.arrays import Array
from .._core.balance import compared_groups
from .._core.problem import Fit
from .._formula.formula import caller_names
from .._inference.analysis import Analysis
from .._sample.later import read_covariates
from .tables import NotedFrame

DENOMINATORS = ("target", "treated", "control", "pooled", "all", "none")
BINARY = ("raw", "standardize")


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


class _Scaler:
    """Finds what a covariate's difference in means is divided by."""

    def __init__(self, fit: Fit, denominator: str = "target", binary: str = "raw"):
        self.name, self.weights = _spread_weights(fit, denominator)
        self.everyone, self.binary_too = fit.problem.s, binary == "standardize"

    def __call__(self, values: Array) -> tuple[float, str]:
        is_binary = _is_binary(values)
        if not self.weights or (is_binary and not self.binary_too):
            return float(np.ptp(values)) if is_binary else 1.0, "raw"
        variance = np.mean([balance.variance(values, w) for w in self.weights])
        if variance > 0:
            return float(np.sqrt(variance)), self.name
        # Constant in that group, yet a difference must still show.
        return float(np.sqrt(balance.variance(values, self.everyone))), "sd of all"

    def describe(self) -> str:
        raw = "binary covariates are left raw, as differences in proportions"
        if not self.weights:
            return "are not standardized"
        divided = f"are divided by the {self.name} (n - 1)"
        return (
            f"{divided}, binary covariates too" if self.binary_too else f"{divided}; {raw}"
        )


def _is_binary(values: Array) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def balance_table(
    analysis: Analysis, addcov: Any, denominator: str, binary: str
) -> pd.DataFrame:
    denominator = choice(denominator, "denominator", DENOMINATORS)
    binary, fit = choice(binary, "binary", BINARY), analysis.fit
    x, names = iter(fit.problem.x), analysis.about.layout.names
    if addcov is not None:
        more, more_names = read_covariates(analysis.used, addcov, caller_names())
        x, names = chain(x, more), [*names, *more_names]
    (first, second), *stages = compared_groups(fit)
    gaps = np.array([pair[1] - pair[0] for pair in stages])
    scaler, rows = _Scaler(fit, denominator, binary), {}
    for name, values in zip(names, x, strict=True):
        if np.ptp(values) == 0:
            continue
        is_binary, (scale, scaled_by) = _is_binary(values), scaler(values)
        below, above = np.array(
            [[balance.variance(values, w) for w in pair] for pair in stages]
        ).T
        ratios = np.divide(
            above, below, out=np.full(2, np.nan), where=(below > 0) & (not is_binary)
        )
        rows[name] = [
            "binary" if is_binary else "continuous",
            *(gaps @ values / scale),
            scale,
            scaled_by,
            *ratios,
            *balance.ks_distances(values, gaps),
            *(w @ values for pair in stages for w in pair[::-1]),
        ]
    when = ("unadjusted", "adjusted")
    columns = [
        "type",
        *(f"diff_{stage}" for stage in when),
        "denominator",
        "scaled_by",
        *(f"{what}_{stage}" for what in ("var_ratio", "ks") for stage in when),
        *(f"mean_{group}_{stage}" for stage in when for group in (second, first)),
    ]
    table = NotedFrame(list(rows.values()), pd.Index(rows, name="covariate"), columns)
    table.attrs["note"] = (
        f"Differences in means, {second} minus {first}, {scaler.describe()}."
    )
    return table


def worst_imbalance(fit: Fit) -> float:
    after, scaler = compared_groups(fit)[2], _Scaler(fit)
    gap = after[1] - after[0]
    return max(
        (abs(gap @ x) / scaler(x)[0] for x in fit.problem.x if np.ptp(x)), default=0.0
    )
