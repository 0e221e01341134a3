"""The clusters and strata that the user names, as the `Sampling` of a sample."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.sampling import Sampling
from .._errors import InputError, listing
from .._frames.columns import factorize, missing_rows, widen
from .._frames.source import ALL
from .later import read_vector
from .sample import Sample


def unassigned(sample: Sample, given: dict[str, Any]) -> dict[str, Array]:
    """For `groups` and `strata`, mark the rows used on which they are missing."""
    gaps: dict[str, Array] = {}
    for argument in (name for name in ("groups", "strata") if name in given):
        gap = missing_rows(read_vector(sample, given[argument], argument))
        if gap is not None and gap[sample.rows].any():
            gaps[argument] = gap
    return gaps


def read_sampling(
    sample: Sample, groups: Any = None, strata: Any = None, lonely: str = "error"
) -> Sampling:
    """Every row used must have its group and stratum; see `unassigned`."""

    def codes(value: Any, argument: str, rows: Any) -> tuple[Array, list[Any]]:
        values = sample.source.vector(value, argument, sample.rows)
        return factorize(widen(values, rows), argument)

    if strata is None:
        return Sampling(None if groups is None else codes(groups, "groups", sample.rows)[0])
    # Rows that the model leaves out were sampled too, so their clusters count.
    stratum, labels = codes(strata, "strata", ALL)
    group = np.arange(len(stratum)) if groups is None else codes(groups, "groups", ALL)[0]
    in_use = np.unique(stratum[sample.rows])
    counted = np.isin(stratum, in_use) & (group >= 0)
    cells = stratum * (group.max() + 1) + group  # a label may recur in each stratum
    distinct = np.unique(cells[counted])
    of_cluster = np.searchsorted(in_use, distinct // (group.max() + 1))
    alone = [labels[i] for i in in_use[np.bincount(of_cluster) < 2]]
    if alone and lonely == "error" or len(alone) == len(in_use):
        unit = "row" if groups is None else "cluster"
        way_out = ""
        if len(alone) < len(in_use):
            way_out = ", or give cov_kwds['lonely']='center', which errs on the safe side"
        raise InputError(
            f"The stratum {listing(alone)} has just one {unit}, so its variance cannot be "
            f"estimated. Merge it with a similar stratum{way_out}. If you took rows out of "
            "the data, pass all of them and use subset= instead."
        )
    return Sampling(np.searchsorted(distinct, cells[sample.rows]), strata=of_cluster)
