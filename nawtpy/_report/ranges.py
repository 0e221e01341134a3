"""The caution that much of the target lies beyond an arm's range of a covariate."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.fit import FittedScores
from .._core.matrix import Matrix
from .._core.ranges import Beyond, beyond_range
from .._core.ties import largest_first
from .._errors import listing, warn
from .._frames.columns import widen
from .._sample.description import Description
from .._sample.sample import Sample

# The shares of the target above which there is a note, and a warning.
_NOTED, _WARNED = 0.05, 0.1


def find_ranges(
    fit: FittedScores, sample: Sample, about: Description
) -> list[tuple[Beyond, str]]:
    """Return each covariate and arm that leaves too much out, with the covariate's name."""
    if about.estimand.is_published:
        return []
    return [
        (each, names[each.column])
        for x, names in _covariates(sample, about)
        for each in beyond_range(fit, x, _NOTED, min(about.counts))
    ]


def range_notes(found: list[tuple[Beyond, str]], about: Description) -> list[str]:
    """Return the note, and give it as a warning too where the share is large."""
    if not found:
        return []
    found = [found[at] for at in largest_first([each.share for each, _ in found])]
    (share, _, arm, low, high), name = found[0]
    note = (
        f"Poor overlap: {share:.0%} of the target population lies beyond the {arm} rows' "
        f"range of {name!r}, {low:.6g} to {high:.6g}."
    )
    if others := [*dict.fromkeys(other for _, other in found if other != name)]:
        note += f" Over {_NOTED:.0%} does so for {listing(others, 4)} too."
    note += (
        " The estimate extrapolates there, however well the means balance. To narrow the "
        "population, keep the rows in that range"
    )
    estimand = about.estimand
    if not about.is_partitioned:
        note += " in target" if estimand.outside else " with subset="
    if not estimand.outside and estimand.is_contrast and estimand.navigated:
        names = {"control": "'ATC'", "treated": "'ATT'"} if len(estimand.arms) == 2 else {}
        own = names.get(arm, f"'ATT' with treated={arm!r}")
        note += f", or use estimand={own} for the {arm} rows' own population"
    note += "."
    if share > _WARNED:
        warn(note)
    return [note]


def _covariates(sample: Sample, about: Description) -> list[tuple[Matrix, list[str]]]:
    """Return the model's plain columns, and the numbers behind its other terms.

    A spline's or a product's own range would say little of the data's.
    """
    layout = about.layout
    if all(f.is_column for f in layout.factors) and all(
        len(c.parts) < 2 for c in layout.columns
    ):
        return [(sample.x, layout.names)]
    is_plain = [
        factor.is_column or levels is not None
        for factor, levels in zip(layout.factors, layout.levels, strict=True)
    ]
    alone = {
        j: column.parts[0][0]
        for j, column in enumerate(layout.columns)
        if len(column.parts) == 1 and is_plain[column.parts[0][0]]
    }
    names, shown = layout.names, set(alone.values())
    behind = {
        name: _values(sample.digest, name)
        for i, factor in enumerate(layout.factors)
        if i not in shown and layout.levels[i] is None
        for name in factor.columns
        if name not in names
    }
    behind = {
        name: values
        for name, values in behind.items()
        if isinstance(values, np.ndarray) and values.ndim == 1 and np.isfinite(values).all()
    }
    # A constant is never out of range, and keeping it saves a copy of the matrix.
    kept = [j for j, column in enumerate(layout.columns) if j in alone or not column.parts]
    found = [(sample.x.select(np.array(kept, int)), [names[j] for j in kept])]
    if behind:
        raw = [*behind]
        x = sample.derived(
            lambda part: Matrix(np.array([_values(part, n) for n in raw], float))
        )
        found.append((x, raw))
    return found


def _values(sample: Sample, name: str) -> Any:
    everyone = sample.everyone()
    return widen(everyone.source[name], everyone.rows)
