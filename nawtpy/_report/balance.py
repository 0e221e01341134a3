"""The balance table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._arguments import choice
from .._core.arrays import Array
from .._core.matrix import Matrix
from .._core.problem import Fit
from .._errors import listing, warn
from .._formula.formula import caller_names
from .._inference.analysis import Analysis
from .._sample.later import read_covariates, read_levels
from .contrast import STAGES, Contrast
from .tables import NotedFrame

DENOMINATORS = ("target", "treated", "control", "pooled", "all", "none")
BINARY = ("raw", "standardize")


def balance_table(
    analysis: Analysis, addcov: Any, denominator: str, binary: str, by: Any = None
) -> pd.DataFrame:
    return balance_and_units(analysis, addcov, denominator, binary, by)[0]


def balance_and_units(
    analysis: Analysis, addcov: Any, denominator: str, binary: str, by: Any = None
) -> tuple[pd.DataFrame, Array]:
    """Return the table, and what a standardised difference of 1 is on each of its rows."""
    contrast = Contrast.of(analysis.fit, choice(denominator, "denominator", DENOMINATORS))
    binary_too = choice(binary, "binary", BINARY) == "standardize"
    matrices = [(analysis.fit.problem.x, analysis.about.layout.names)]
    if addcov is not None:
        matrices.append(read_covariates(analysis.sample, addcov, caller_names()))
    steps = [_steps(x) for x, _ in matrices]

    def on(rows: Array | slice, contrast: Contrast) -> pd.DataFrame:
        parts = [
            _rows(contrast, x.take(rows), names, step, binary_too)
            for (x, names), step in zip(matrices, steps, strict=True)
        ]
        found = _joined(parts)
        return found.iloc[list({name: i for i, name in enumerate(found.index)}.values())]

    first, second = contrast.groups
    note = (
        f"Differences in means, {second} minus {first}, {_scaling(contrast, binary_too)}."
    )
    if by is None:
        found = on(slice(None), contrast)
    else:
        name, labels, codes = read_levels(analysis.sample, by)
        parts, lacking = [], []
        for code, label in enumerate(labels):
            within = contrast.within(rows := np.flatnonzero(codes == code))
            parts.append(on(rows, within))
            lacking += [label] * bool(np.isnan(within.weights[:4, 0]).any())
        if lacking:
            warn(
                f"Where {name!r} is {listing(lacking)}, one group has no rows with any "
                "weight, so the differences are NaN. Merge such a subgroup with another."
            )
        found = _joined(parts)
        outer = pd.Index(labels, tupleize_cols=False).repeat([len(p) for p in parts])
        found.index = pd.MultiIndex.from_arrays(
            [outer, found.index], names=[name, "covariate"]
        )
        note += f" Each subgroup of {name} has its own means and standard deviations."
    table = NotedFrame(found.drop(columns="unit"))
    table.attrs["note"] = note
    return table, found["unit"].to_numpy()


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _scaling(contrast: Contrast, binary_too: bool) -> str:
    if contrast.spread == "raw":
        return "are not standardized"
    divided = f"are divided by the {contrast.spread} (n - 1)"
    if binary_too:
        return f"{divided}, binary covariates too"
    return f"{divided}; binary covariates are left raw, as differences in proportions"


def _steps(x: Matrix) -> Array:
    """Return the gap between each binary column's two values; NaN for the others."""
    low, high = x.extremes
    is_binary = x.is_dummy.copy()
    for j, values in zip(np.flatnonzero(~x.is_dummy), x.dense, strict=True):
        is_binary[j] = ((values == low[j]) | (values == high[j])).all()
    return np.where(is_binary, high - low, np.nan)


def _rows(
    contrast: Contrast, x: Matrix, names: list[str], steps: Array, binary_too: bool
) -> pd.DataFrame:
    """Return the table's rows for the columns that vary."""
    found, is_binary = contrast.figures(x), ~np.isnan(steps)
    varies = np.less(*x.extremes)
    raw = is_binary & (not binary_too or contrast.spread == "raw")
    scale = np.where(raw, steps, found.sd)
    below, above = found.variances[:, 0], found.variances[:, 1]
    with np.errstate(all="ignore"):
        diffs, ks, unit = found.gaps / scale, np.abs(found.gaps) / steps, found.sd / scale
        ratios = np.where((below > 0) & ~is_binary, above / below, np.nan)
    for j in np.flatnonzero(varies & ~is_binary).tolist():
        ks[:, j] = contrast.ks(x.dense[x.place(j)])

    def staged(what: str, values: Array) -> dict[str, Array]:
        return {f"{what}_{stage}": v for stage, v in zip(STAGES, values, strict=True)}

    columns = {
        "type": np.where(is_binary, "binary", "continuous").tolist(),
        **staged("diff", diffs),
        "denominator": scale,
        "scaled_by": np.where(raw, "raw", found.sd_of).tolist(),
        **staged("var_ratio", ratios),
        **staged("ks", ks),
        **{
            f"mean_{contrast.groups[group]}_{stage}": found.means[i, group]
            for i, stage in enumerate(STAGES)
            for group in (1, 0)
        },
        "unit": np.ones(len(x)) if contrast.spread == "raw" else unit,
    }
    return pd.DataFrame(columns, pd.Index(names, name="covariate"))[varies]


def worst_imbalance(fit: Fit) -> float:
    """Return the largest absolute adjusted difference in the default table."""
    x = fit.problem.x
    found, steps, varies = Contrast.of(fit).figures(x), _steps(x), np.less(*x.extremes)
    scale = np.where(np.isnan(steps), found.sd, steps)
    return float(np.abs(found.gaps[1, varies] / scale[varies]).max(initial=0.0))
