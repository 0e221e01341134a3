"""The left side of the formula as 0 and 1."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._errors import InputError, counted, listing
from .._frames.columns import factorize


def code_treatment(values: Any, name: str, treated: Any, meaning: str) -> Array:
    """Return 1.0 on the treated rows; `meaning` is what such rows are called."""
    if np.ndim(values) != 1:
        raise InputError(f"The left side, {name}, must be a single column.")
    if treated is None and isinstance(values, np.ndarray):
        t = values.astype(float)
        ones = np.count_nonzero(t == 1)
        if 0 < ones < len(t) and np.count_nonzero(t) == ones:
            return t
    codes, levels = factorize(values, name)
    found = sorted(levels, key=str)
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
    if treated is None and set(found) == {0, 1}:
        treated = 1
    comparable = np.ndim(treated) == 0 and not pd.isna(treated)
    matches = [i for i, level in enumerate(levels) if comparable and level == treated]
    if not matches:
        fault = (
            "not the numbers 0 and 1"
            if treated is None
            else f"and treated={treated!r} is neither"
        )
        raise InputError(
            f"{name!r} takes the values {listing(found)}, {fault}. Say which one marks "
            f"the {meaning} rows, as in treated={listing(found[-1:])}."
        )
    return (codes == matches[0]).astype(float)
