"""The left side of the formula as 0 and 1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._errors import InputError, counted, listing
from .._frames.columns import factorize
from .._frames.encodings import SAS_ZERO
from .._frames.levels import in_order
from .._frames.spelling import same_text


def code_treatment(
    values: Any, name: str, treated: Any, meaning: str
) -> tuple[Array, tuple[Any, ...]]:
    """Return 1.0 on the treated rows, which `meaning` names, and both levels."""
    if np.ndim(values) != 1:
        raise InputError(f"The left side, {name}, must be a single column.")
    if treated is None and isinstance(values, np.ndarray):
        t = values.astype(float)
        ones = np.count_nonzero(t == 1)
        if 0 < ones < len(t) and np.count_nonzero(t) == ones:
            return t, (0, 1)
    codes, levels = factorize(values, name)
    found = in_order(values, levels)
    if len(found) != 2:
        way_out = (
            "Both groups must be present."
            if len(found) < 2
            else "Recode it, or pick two groups with subset=."
        )
        raise InputError(
            f"{name!r} must take exactly two values on the rows used, but it takes "
            f"{counted(len(found), 'value')}: {listing(found)}. {way_out}"
        )
    if same_text(found[0]) == same_text(found[1]):
        raise InputError(
            f"{name!r} takes just one value on the rows used, {listing(found[:1])}, with "
            "its accents stored in two ways. Both groups must be present."
        )
    if treated is None and set(found) == {0, 1}:
        treated = 1
    marked = matches(levels, treated)
    if not marked:
        fault = (
            "not the numbers 0 and 1"
            if treated is None
            else f"and treated={treated!r} is neither"
        )
        raise InputError(
            f"{name!r} takes the values {listing(found)}, {fault}. Say which one marks "
            f"the {meaning} rows: treated={listing(found[1:])} (the second level, as R "
            f"would take it) or treated={listing(found[:1])}."
        )
    return (codes == marked[0]).astype(float), (levels[1 - marked[0]], levels[marked[0]])


def matches(levels: Sequence[Any], treated: Any) -> list[int]:
    """Return the positions of the levels that `treated` names."""
    if np.ndim(treated) != 0 or pd.isna(treated):
        return []
    # The column's bytes are text by now, and its SAS zeros are 0.
    meant = 0 if isinstance(treated, float) and treated == SAS_ZERO else same_text(treated)
    return [i for i, level in enumerate(levels) if same_text(level) == meant]
