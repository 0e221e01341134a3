"""Times to an event, their causes and their entries, read on the rows of a sample."""

from __future__ import annotations

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, counted, listing, suggestion, warn
from ..._estimators.survival.life_table import FollowUp
from ..._estimators.survival.times import is_same
from ..._frames.columns import factorize, widen
from ..._linalg.arrays import Array
from ..labels import label_in
from ..sample import Sample
from ..stages.panel import check_last
from ..treatment import matches
from .outcome_columns import read_on, read_vector

# What a column of causes may call a censoring, besides 0.
_CENSORING_LEVEL = re.compile(r"0|cens(or(ed|ing)?)?|alive|none|no event|event.free")
_MOST_CAUSES = 20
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


class Labels(NamedTuple):
    time: str
    event: str
    cause: str | None
    entry: str | None


def read_follow_up(
    sample: Sample, time: Any, event: Any, cause: Any = None, entry: Any = None
) -> tuple[FollowUp, Labels]:
    """With neither `time` nor `event`, they are those of the model's outcome."""
    request = sample.request
    names = None
    if time is None and event is None and request.outcome and request.event:
        names = request.outcome.label, request.event.label
        time = request.source[request.outcome.columns[0]]
        event = request.source[request.event.columns[0]]
    if time is None or event is None:
        raise InputError(
            "survival needs both columns, as in survival('months', 'died'), unless the "
            "model was given outcome=('months', 'died')."
        )
    needed = sample.is_followed
    times, time_label, _ = read_on(sample, time, "time", needed)
    competing = None
    if cause is None:
        events, event_label = _read_events(sample, event, needed)
    else:
        events, competing, event_label = _read_causes(sample, event, cause, needed)
    if names is not None:
        time_label, event_label = names
    if np.array_equal(times, events):
        raise InputError("time and event are the same. Write survival('months', 'died').")
    entries = None
    entry_label = None
    if entry is not None:
        entries, entry_label, _ = read_on(sample, entry, "entry", needed)
    elif sample.panel is not None:
        entries = sample.panel.lagged(times, 0.0) * needed
    follow_up = FollowUp.tied(times, events, entries, competing)
    labels = Labels(
        time_label, event_label, None if cause is None else str(cause), entry_label
    )
    if sample.panel is not None:
        _check_intervals(sample, follow_up, labels, needed)
    check_times(sample, follow_up, labels, needed)
    if cause is None:
        _check_events(events[needed], event_label)
    return follow_up, labels


def check_times(sample: Sample, data: FollowUp, labels: Labels, needed: Array) -> None:
    for what, values in (
        (f"time {labels.time!r}", data.time),
        (f"entry {labels.entry!r}", data.entry),
    ):
        if values is not None and (negative := int((values < 0).sum())):
            raise InputError(
                f"The {what} is negative on {counted(negative, 'row')}. Count it from the "
                "start of follow-up, and replace a code for missing by NaN."
            )
    if data.entry is not None and (late := needed & (data.entry >= data.time)).any():
        raise InputError(
            f"The entry {labels.entry!r} is at or after the time {labels.time!r} on "
            f"{sample.some_rows(late)}, which would never be at risk. Count both from the "
            "same origin, since time is when follow-up ends and not how long it lasts. "
            "Give a row that leaves on its first day a later time, or leave it out with "
            "subset=."
        )


def _check_intervals(sample: Sample, data: FollowUp, labels: Labels, needed: Array) -> None:
    """In a panel, each row is an interval of time that follows the person's last."""
    assert sample.panel is not None and data.entry is not None
    if labels.entry is None and (empty := needed & (data.time <= data.entry)).any():
        raise InputError(
            f"In a panel, the time {labels.time!r} is when a row's interval ends, so it "
            "must be positive and rise within a person. It does not on "
            f"{sample.some_rows(empty)}. If it counts periods from 0, add 1; or say where "
            "each starts with entry=."
        )
    before = sample.panel.lagged(data.time, 0.0)
    if (overlaps := needed & (data.entry < before) & ~is_same(data.entry, before)).any():
        raise InputError(
            f"The entry {labels.entry!r} is before the end of the person's last interval "
            f"on {sample.some_rows(overlaps)}, so they would be at risk twice. It must be "
            "where that row's own interval starts; leave entry out for the previous time."
        )
    ends = (data.event if data.competing is None else data.event + data.competing) > 0
    advice = (
        "The event is each row's own. Mark only the row on which it happens, and end there."
    )
    check_last(sample.panel, ends, f"the event {labels.event!r}", advice, sample.some_rows)


def _read_events(sample: Sample, event: Any, needed: Array) -> tuple[Array, str]:
    try:
        return read_on(sample, event, "event", needed)[:2]
    except InputError as error:
        if "must be numeric" not in str(error):
            raise
        raise InputError(f"{error} If it names causes, choose one with cause=.") from None


def _check_events(events: Array, label: str) -> None:
    if_censoring = (
        "If it marks censorings, as CNSR does in a trial's files, where 0 is the event, "
        "pass that column == 0."
    )
    if ((events != 0) & (events != 1)).any():
        values = np.unique(events)
        advice = (
            "If it has several causes, name one, as in cause=1, and the others compete "
            f"with it; or pass that column > 0 for any of them. {if_censoring}"
        )
        if _names_censoring(label) and 0 in values:
            advice = if_censoring
        elif set(values) <= {1, 2}:
            advice = "For R's coding, where 2 is the event, pass that column == 2."
        elif len(values) > 5:
            advice = "The time comes first, as in survival('months', 'died')."
        raise InputError(
            f"The event {label!r} must be 1 for an event and 0 for a censoring, but it "
            f"takes the values {listing(f'{v:g}' for v in values[:9])}. {advice}"
        )
    if _names_censoring(label):
        warn(
            f"1 in {label!r} is read as the event, but the name suggests the opposite. "
            f"{if_censoring} If 1 is the event, rename the column to stop this warning."
        )


def read_kinds(sample: Sample, event: Any, needed: Array) -> tuple[Array, list[Any], str]:
    """Return each row's position among the causes, -1 if censored; those; and a label."""
    values = read_vector(sample, event, "event")
    label = label_in(sample.source, values, "event")
    rows = np.arange(len(sample.source))[sample.rows][needed[: sample.n_own]]
    codes, levels = factorize(widen(values, rows), label)
    if (codes < 0).any():
        raise InputError(
            f"The event {label!r} is missing on {counted(int((codes < 0).sum()), 'row')} "
            "that the weights were fitted to. Fill it in, with 0 for a censoring, or fit "
            "again with subset= on the rows that have it."
        )
    if len(levels) > _MOST_CAUSES:
        raise InputError(
            f"The event {label!r} has {len(levels):,} values, too many for causes. The "
            "time comes first, as in survival('months', 'status', cause=1)."
        )
    is_cause = np.array([not _is_censoring(level) for level in levels])
    if is_cause.all() and not all(isinstance(level, Real) for level in levels):
        raise InputError(
            f"The event {label!r} takes the values {listing(levels)}, and none of them is "
            "known as a censoring. Recode that one as 0 or 'censored'; if nobody is "
            "censored, number the causes from 1."
        )
    if is_cause.all() and len(levels) > 1:
        warn(
            f"The event {label!r} is never 0, so no row is taken as censored, and each of "
            f"{listing(sorted(levels))} as a cause. If one marks censorings, recode it as "
            "0."
        )
    kinds = np.full(len(needed), -1)
    kinds[needed] = np.where(is_cause, np.cumsum(is_cause) - 1, -1)[codes]
    return kinds, [level for level, yes in zip(levels, is_cause, strict=True) if yes], label


def _is_censoring(level: Any) -> bool:
    if isinstance(level, Real):
        return bool(level == 0)
    return _CENSORING_LEVEL.fullmatch(str(level).strip().lower()) is not None


def _read_causes(
    sample: Sample, event: Any, cause: Any, needed: Array
) -> tuple[Array, Array, str]:
    """Mark the events of one cause, and those of the others."""
    kinds, causes, label = read_kinds(sample, event, needed)
    chosen = matches(causes, cause)
    if not chosen:
        known = listing(sorted(causes, key=str), _MOST_CAUSES) or "none"
        raise InputError(
            f"cause={cause!r} is not among the causes in {label!r}, which are {known}; 0 "
            f"is a censoring. Name one of those.{suggestion(cause, causes)}"
        )
    is_chosen = kinds == chosen[0]
    return 1.0 * is_chosen, 1.0 * ((kinds >= 0) & ~is_chosen), label
