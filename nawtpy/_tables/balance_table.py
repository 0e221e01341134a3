"""The balance table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._arguments import choice
from .._balance.moments import ByWeightSet, Moments, ks_distances
from .._balance.omitted_levels import OmittedLevels
from .._errors import InputError, listing, warn
from .._formula.formula import caller_names
from .._inference.analysis import Analysis
from .._linalg.arrays import ALL, Array, Rows
from .._linalg.matrix import Matrix
from .._propensity.estimands import Estimand
from .._sample.further.outcome_columns import read_covariates, read_levels
from .._weights.arms import arm_weights
from .._weights.product import Weights
from .table import NotedFrame

DENOMINATORS = ("target", "treated", "control", "pooled", "all", "none")
BINARY = ("raw", "standardize")
#: What a table by arm or by stage prints, so that it is one block.
BRIEF = ("diff_unadjusted", "diff_adjusted", "ks_adjusted")
STAGES = ("unadjusted", "adjusted")


def compared_names(estimand: Estimand) -> tuple[str, str]:
    """Name the first and the second of those whose covariates are compared."""
    names = [population.name for population in (*estimand.arms, estimand.target)]
    return ("target", "arm") if len(estimand.groups) > 2 else (names[0], names[1])


def read_scaling(denominator: Any, binary: Any) -> tuple[str, bool]:
    """Return the denominator, and whether it divides binary covariates too."""
    denominator = choice(denominator, "denominator", DENOMINATORS)
    return denominator, choice(binary, "binary", BINARY) == "standardize"


def balance_table(
    analysis: Analysis,
    addcov: Any,
    denominator: str,
    binary: str,
    by: Any = None,
    every_level: bool = False,
) -> tuple[pd.DataFrame, Array]:
    """Return the table, and what a standardised difference of 1 is on each of its rows."""
    weighting = analysis.weighting
    denominator, binary_too = read_scaling(denominator, binary)
    if len(weighting.arms) > 2 and denominator in ("treated", "control"):
        raise InputError(
            f"denominator={denominator!r} does not apply to more than two arms. Use "
            "'target', 'pooled' or 'all'."
        )
    matrices = [(weighting.study.x, analysis.info.design_info.names)]
    if every_level and analysis.omitted:
        matrices.append((analysis.omitted.of(weighting.study.x), analysis.omitted.names))
    if addcov is not None:
        matrices.append(read_covariates(analysis.sample, addcov, caller_names()))
    steps = [binary_steps(x, weighting.estimand) for x, _ in matrices]

    def on(place: Array | None) -> pd.DataFrame:
        parts = [
            balance_rows(weighting, x, place, names, step, denominator, binary_too)
            for (x, names), step in zip(matrices, steps, strict=True)
        ]
        found = _joined(parts)
        found = found.iloc[list({name: i for i, name in enumerate(found.index)}.values())]
        arms = found.index.get_level_values(0)
        return found.iloc[np.argsort(arms.factorize()[0], kind="stable")]

    first, second = compared_names(weighting.estimand)
    scaling = "are not standardized"
    if denominator != "none":
        spread = _spread(weighting.estimand, denominator)
        if weighting.estimand.is_published and denominator == "target":
            spread = "sd of the sample"  # published means have none
        scaling = f"are divided by the {spread} (n - 1)"
        raw = "; binary covariates are left raw, as differences in proportions"
        scaling += ", binary covariates too" if binary_too else raw
    note = f"Differences in means, {second} minus {first}, {scaling}."
    if weighting.study.x.is_deferred:
        note += " A Dask DataFrame gives no ks for a continuous covariate."
    if by is None:
        found = on(None)
    else:
        levels = read_levels(analysis.sample, by)
        places = levels.on(analysis.sample).places
        name = levels.name
        has_all = [
            arm_weights(weighting, weighting.on(place)).any(axis=1).all()
            for place in places
        ]
        if lacking := [v for v, has in zip(levels.labels, has_all, strict=True) if not has]:
            warn(
                f"Where {name!r} is {listing(lacking)}, one group has no rows with any "
                "weight, so the differences are NaN. Merge such a subgroup with another."
            )
        parts = [on(place) for place in places]
        found = _joined(parts)
        outer = pd.Index(levels.labels, name=name, tupleize_cols=False)
        found = found.reset_index().set_index(
            [outer.repeat([len(part) for part in parts]), *found.index.names]
        )
        note += f" Each subgroup of {name} has its own means and standard deviations."
    table = NotedFrame(found.drop(columns="unit"))
    table.attrs["note"] = note
    if len(weighting.estimand.groups) > 2:
        table._brief = BRIEF
    return table, found["unit"].to_numpy()


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _spread(estimand: Estimand, denominator: str) -> str:
    """Name the standard deviation that divides a difference."""
    whose = dict(zip(("control", "treated"), estimand.groups, strict=False))
    whose |= {"target": estimand.target.name, "all": "all"}
    return {"pooled": "pooled sd", "none": "raw"}.get(
        denominator
    ) or f"sd of {whose[denominator]}"


def binary_steps(x: Matrix, estimand: Estimand) -> Array:
    """Return the gap between each binary column's two values; NaN for the others."""
    x = x.take(slice(0, -1)) if estimand.is_published else x
    low, high = x.extremes

    def others(rows: Rows) -> Array:
        values = x.take(rows).dense
        dense = ~x.is_dummy
        return ((values != low[dense, None]) & (values != high[dense, None])).sum(axis=1)

    is_binary = x.is_dummy.copy()
    is_binary[~x.is_dummy] = x.reduce(others) == 0
    return np.where(is_binary, high - low, np.nan)


def balance_rows(
    weighting: Weights,
    x: Matrix,
    place: Array | None,
    names: list[str],
    steps: Array,
    denominator: str,
    binary_too: bool,
) -> pd.DataFrame:
    """Return the table's rows for the columns that vary, on all rows or a subgroup's."""
    rows = ALL if place is None else place
    is_binary = ~np.isnan(steps)
    x = x.take(rows)
    found = Moments.of(weighting, x, place)
    varies = np.less(*x.extremes)
    variance = {
        "target": found.variances.target,
        "control": found.variances.groups[0],
        "treated": found.variances.groups[1],
        "pooled": found.variances.groups[: max(len(weighting.arms), 2)].mean(axis=0),
        "all": found.variances.everyone,
        "none": np.ones(len(x)),
    }[denominator]
    sd = found.sd(variance)
    raw = is_binary & (not binary_too or denominator == "none")
    scale = np.where(raw, steps, sd)
    scaled_by = np.where(
        variance > 0, _spread(weighting.estimand, denominator), "sd of all"
    )
    below, above = found.variances.sides
    with np.errstate(all="ignore"):
        diffs = found.gaps / scale
        ks = np.abs(found.gaps) / steps
        unit = sd / scale
        ratios = np.where((below > 0) & ~is_binary, above / below, np.nan)
        # The distance of a continuous column needs its rows in order.
        if not (weighting.estimand.is_published or x.is_deferred):
            weights = ByWeightSet.rows(weighting.on(rows)).sides
            shares = [w / w.sum(axis=-1, keepdims=True) for w in weights]
            for j in np.flatnonzero(varies & ~is_binary).tolist():
                ks[..., j] = ks_distances(x.dense[x.place(j)], *shares)
    sides = [*zip(compared_names(weighting.estimand), found.means.sides, strict=True)][::-1]
    parts = {}
    for at, (_, arm) in enumerate(weighting.estimand.compared):
        staged = {
            what: {f"{what}_{stage}": values[i, at] for i, stage in enumerate(STAGES)}
            for what, values in (("diff", diffs), ("var_ratio", ratios), ("ks", ks))
        }
        columns = {
            "type": np.where(is_binary, "binary", "continuous").tolist(),
            **staged["diff"],
            "denominator": scale,
            "scaled_by": np.where(raw, "raw", scaled_by).tolist(),
            **staged["var_ratio"],
            **staged["ks"],
            **{
                f"mean_{name}_{stage}": means[i, at]
                for i, stage in enumerate(STAGES)
                for name, means in sides
            },
            "unit": np.ones(len(x)) if denominator == "none" else unit,
        }
        table = pd.DataFrame(columns, pd.Index(names, name="covariate"))[varies]
        parts[weighting.estimand.groups[arm]] = table
    return table if len(weighting.estimand.groups) == 2 else pd.concat(parts, names=["arm"])


def worst_imbalance(weighting: Weights, omitted: OmittedLevels) -> float:
    """Return the largest adjusted difference in the default table or an omitted level."""
    x = omitted.after(weighting.study.x)
    found = Moments.of(weighting, x)
    steps = binary_steps(x, weighting.estimand)
    varies = np.less(*x.extremes)
    scale = np.where(np.isnan(steps), found.sd(), steps)
    return float(np.abs(found.gaps[1][:, varies] / scale[varies]).max(initial=0.0))
