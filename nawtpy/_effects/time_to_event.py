"""Times to an event: reading them, and each arm's curve with its band."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, counted, listing, warn, warn_all
from .._estimators.equations import Estimator
from .._estimators.survival.curves import Curve, FollowUp, Points, log_log_limits
from .._inference.estimates import critical_values
from .._inference.stacking import Drawn, FittedSample
from .._linalg.arrays import Array
from .._sample.further.outcome_columns import read_outcome
from .._sample.sample import Sample

# The sandwich holds a value for each row and point, and a product for each pair of those.
_VALUES = 1e7
_PRODUCTS = 1e9
_FEWEST_POINTS = 8
_MOST_POINTS = 600
# Words in the name of a column that usually marks the rows without the event.
_CENSORING_WORD = re.compile(r"cnsr|cens|censor(ed|ing)?|censure|alive|survived")
_NEGATIONS = {"not", "non", "no", "un", "transformed"}


def _names_censoring(label: str) -> bool:
    """Whether a name is like CNSR, is_censored or osCensor, and not like not_censored."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", label)]
    is_named = any(
        _CENSORING_WORD.fullmatch(word) or word.endswith("cnsr") for word in words
    )
    return is_named and _NEGATIONS.isdisjoint(words)


def read_follow_up(sample: Sample, time: Any, event: Any) -> tuple[FollowUp, str, str]:
    """Return the follow-up, and the labels of its two columns."""
    if time is None or event is None:
        raise InputError("survival needs both columns, as in survival('months', 'died').")
    times, label, _ = read_outcome(sample, time, "time")
    events, marker, _ = read_outcome(sample, event, "event")
    if np.array_equal(times, events):
        raise InputError("time and event are the same. Write survival('months', 'died').")
    follow_up = FollowUp.tied(times, events)
    times = follow_up.time
    if_censoring = (
        "If it marks censorings, as CNSR does in a trial's files, where 0 is the event, "
        "pass that column == 0."
    )
    if (times < 0).any():
        raise InputError(
            f"The time {label!r} is negative on {counted(int((times < 0).sum()), 'row')}. "
            "Count it from the start of follow-up, and replace a code for missing by NaN."
        )
    if ((events != 0) & (events != 1)).any():
        found = np.unique(events[sample.estimand.needs_outcome(sample.group)])
        advice = (
            "If it has several causes, pass that column > 0 for any of them. To "
            "censor a competing cause would overstate the risk of the other. "
            f"{if_censoring}"
        )
        if _names_censoring(marker) and 0 in found:
            advice = if_censoring
        elif set(found) <= {1, 2}:
            advice = "For R's coding, where 2 is the event, pass that column == 2."
        elif len(found) > 5:
            advice = "The time comes first, as in survival('months', 'died')."
        raise InputError(
            f"The event {marker!r} must be 1 for an event and 0 for a censoring, but it "
            f"takes the values {listing(f'{v:g}' for v in found[:9])}. {advice}"
        )
    if _names_censoring(marker):
        warn(
            f"1 in {marker!r} is read as the event, but the name suggests the opposite. "
            f"{if_censoring} If 1 is the event, rename the column to stop this warning."
        )
    return follow_up, label, marker


def curve_table(
    fitted: FittedSample,
    data: FollowUp,
    reader: Callable[[Callable[[FollowUp], Estimator]], Callable[[Drawn], Estimator]],
) -> pd.DataFrame:
    """Return each arm's curve at each of its times, with its standard error and df.

    A long curve has its error worked out in full at some points. Between them, the error
    that known weights would give is multiplied by the interpolated ratio of the two.
    """
    weighting = fitted.weighting
    n = len(data.time)
    chunk = fitted.weighting.on()
    curves = [Curve(data, chunk.full_weight(arm)) for arm in weighting.arms]
    most = min(np.sqrt(_PRODUCTS / n), _VALUES / n) / len(curves)
    most = int(np.clip(most, _FEWEST_POINTS, _MOST_POINTS))
    steps = [(curve.table.events > 0) & (curve.table.survival > 0) for curve in curves]
    points = [_some(np.flatnonzero(own), most) for own in steps]
    grid = tuple(
        tuple(curve.data.sorted[0][own].tolist())
        for curve, own in zip(curves, points, strict=True)
    )
    found = fitted.infer(reader(lambda follow_up: Points(follow_up, grid, curves)))
    warn_all(found.failure_notes)

    parts = []
    for arm, (curve, at) in enumerate(zip(curves, points, strict=True)):
        se = curve.known_weight_errors()
        df = np.inf
        if len(at):
            full = found.pick("survival", part=arm)
            passed = np.cumsum(steps[arm])
            se *= np.interp(passed, passed[at], full.se / se[at])
            # The log-log scale already allows for the few events at a curve's start.
            df = np.median(full.df)
        counts = curve.data.table(np.ones(len(curve.rows)))
        parts.append(
            {
                "time": curve.places,
                "survival": curve.table.survival,
                "se": se,
                "df": np.full(len(se), df),
                "at_risk": counts.at_risk.astype(int),
                "events": counts.events.astype(int),
                "censored": counts.censored.astype(int),
            }
        )
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    arms = np.repeat(np.arange(len(parts)), [len(part["se"]) for part in parts])
    levels = [[arm.name for arm in weighting.arms], data.sorted[0]]
    codes = [arms, columns.pop("time")]
    index = pd.MultiIndex(levels, codes, names=["arm", "time"], verify_integrity=False)
    return pd.DataFrame(columns, index, copy=False)


def _some(steps: Array, most: int) -> Array:
    """Choose among a curve's steps, more closely at its ends."""
    if len(steps) <= most:
        return steps
    shares = (1 - np.cos(np.linspace(0, np.pi, most))) / 2
    return steps[np.unique(np.rint(shares * (len(steps) - 1)).astype(int))]


def with_bands(curves: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add pointwise limits, formed on the scale of log(-log S). At S = 0 there are none."""
    survival, se, df = (curves[name].to_numpy() for name in ("survival", "se", "df"))
    starts = np.flatnonzero(np.r_[True, df[1:] != df[:-1]])
    q = np.repeat(critical_values(df[starts], alpha), np.diff(starts, append=len(df)))
    lower, upper = log_log_limits(survival, q * se)
    columns = ["survival", "se", "lower", "upper", "at_risk", "events", "censored"]
    return curves.assign(lower=lower, upper=upper)[columns]
