"""A paper's Table 1: the variables in each group, before and after weighting."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._balance.moments import Moments
from .._errors import capitalised, counted
from .._formula.formula import caller_names
from .._inference.analysis import Analysis
from .._linalg.arrays import Array
from .._linalg.matrix import Matrix
from .._sample.further.variables import Variable, read_variables
from .._sample.mask import reasons
from .._weights.product import Weights
from .balance_table import STAGES, compared_names
from .table import NotedFrame, Table, TableExports, decimals_for, fixed, heading

_STATISTICS = ("mean", "sd", "count")
_MISSING = "(missing)"


def _columns(groups: tuple[str, ...]) -> list[str]:
    each = [f"{statistic}_{group}" for group in groups for statistic in _STATISTICS]
    return [f"{name}_{stage}" for stage in STAGES for name in (*each, "diff")]


def describe(analysis: Analysis, addcov: Any) -> TableOne:
    weighting = analysis.weighting
    groups = analysis.estimand.groups
    shown = [1, 0] if len(groups) == 2 else [*range(len(groups))]
    populations = [(*weighting.arms, weighting.estimand.target)[i] for i in shown]
    sizes = np.array(
        [[each.holds(weighting.study.group).sum() for each in populations]] * 2, float
    )
    effective = Moments.of(weighting, Matrix.ones(len(weighting.study))).sizes.before_after[
        :, shown
    ]
    index = [("n", ""), ("effective n", "")]
    blocks = [_block(count=np.stack([sizes, effective], axis=-1))]
    variables = read_variables(analysis.sample, analysis.info, addcov, caller_names())
    for variable in variables:
        name = variable.name
        known = variable.known
        if known.any():
            levels = [""] if variable.levels is None else variable.levels
            index += [(name, heading(level)) for level in levels]
            blocks.append(_described(variable, weighting, shown, sizes))
        if not known.all():
            gaps = Variable(name, known.astype(np.intp), [False, True], np.ones_like(known))
            index.append((name, _MISSING))
            blocks.append(_described(gaps, weighting, shown, sizes)[:1])
    groups = tuple(population.name for population in populations)
    table = TableOne(
        np.vstack(blocks),
        pd.MultiIndex.from_tuples(index, names=["variable", "level"]),
        _columns(groups),
    )
    table._groups = groups
    table._made = frozenset(_fingerprints(table))
    table.attrs["note"] = _note(analysis, variables)
    return table


def _described(
    variable: Variable, weighting: Weights, shown: list[int], sizes: Array
) -> Array:
    """Return the rows of one variable, from the rows of the data where it is known."""
    values = variable.values
    levels = variable.levels
    place = None
    if not variable.known.all():
        place = np.flatnonzero(variable.known)
        known = Matrix(1.0 * variable.known[None])
        sizes = sizes * Moments.of(weighting, known).means.before_after[:, shown, 0]
    x = Matrix(values[None]) if levels is None else Matrix.indicators(values, len(levels))
    found = Moments.of(weighting, x, place)
    means = found.means.before_after[:, shown]
    diff = found.worst
    if levels is None:
        return _block(
            mean=means, sd=np.sqrt(found.variances.before_after[:, shown]), diff=diff
        )
    return _block(mean=means, count=means * sizes[..., None], diff=diff)


def _block(diff: Array | None = None, **statistics: Array) -> Array:
    """Lay out statistics by stage, group and row in the order of the table's columns."""
    blank = np.full_like(next(iter(statistics.values())), np.nan)
    each = [
        statistics.get(s, blank)[:, group]
        for group in range(blank.shape[1])
        for s in _STATISTICS
    ]
    columns = np.stack([*each, blank[:, 0] if diff is None else diff], axis=1)
    return columns.reshape(-1, blank.shape[-1]).T


def _note(analysis: Analysis, variables: list[Variable]) -> str:
    info = analysis.info
    (first, second) = compared_names(analysis.estimand)
    target = analysis.estimand.target.name
    which = "the"
    if len(analysis.estimand.groups) > 2:
        which = "the largest"
        first = target
        second = "an arm"
    parts = [
        f"Mean (sd), or count (%). Diff. is {which} standardised difference: {second} "
        f"minus {first}, divided by the sd of {target} before weighting. Weighted counts "
        "are scaled to each group's n, and rounded."
    ]
    if info.weights:
        parts.append(f"Both halves use the sampling weights {info.weights!r}.")
    gaps = [(v.name, int((~v.known).sum())) for v in variables if not v.known.all()]
    if gaps:
        where = ", ".join(f"{name!r} ({counted(n, 'row')})" for name, n in gaps)
        parts.append(
            f"Values are missing in {where}; the other figures are of known values."
        )
    if info.dropped_rows:
        parts.append(f"Rows dropped: {reasons(info.dropped_rows, info.missing_in)}.")
    return " ".join(parts)


def _cells(row: Array, digits: int | None) -> list[str]:
    """Write one row of numbers as the groups and their difference, at each stage."""
    before_after = row.reshape(2, -1)
    groups = before_after[:, :-1].reshape(2, -1, len(_STATISTICS))
    means = np.abs(groups[..., 0])
    sds = groups[..., 1]
    spread = min(sds[sds > 0], default=max(means[means > 0], default=1.0))
    # One group that hardly varies must not set the decimals of all.
    spread = max(spread, max(sds[sds > 0], default=0.0) / 10)
    decimals = decimals_for(spread, 3) if digits is None else digits

    def write(mean: float, sd: float, count: float) -> str:
        if np.isnan(count):
            both = [fixed(v, decimals) for v in (mean, sd) if not np.isnan(v)]
        elif np.isnan(mean):
            both = [fixed(count, 1).removesuffix(".0")]
        else:
            both = [fixed(count, 0), fixed(100 * mean, 1) + "%"]
        return "{} ({})".format(*both) if len(both) == 2 else "".join(both)

    cells = []
    for pair, diff in zip(groups, before_after[:, -1], strict=True):
        cells += [write(*group) for group in pair]
        cells.append("" if np.isnan(diff) else fixed(diff, 3 if digits is None else digits))
    return cells


def _fingerprints(frame: pd.DataFrame) -> list[bytes]:
    return [row.tobytes() for row in frame.to_numpy()]


class TableOne(TableExports, NotedFrame):
    """A DataFrame of numbers that prints and exports as a paper's Table 1.

    It goes on doing so when its rows are renamed, picked or reordered. Once its
    numbers are changed, even by rounding, it shows them as they are: a share rounded
    to 0.2 must not be printed as 20.0%.
    """

    _metadata = ["_groups", "_made"]
    _groups: tuple[str, ...] = ()
    #: The rows as they were made.
    _made: frozenset[bytes] = frozenset()

    @property
    def _constructor(self) -> type[TableOne]:
        return TableOne

    def _table(self, digits: int | None = None, **layout: Any) -> Table:
        groups = self._groups
        if list(self) != _columns(groups) or not self._made.issuperset(_fingerprints(self)):
            return super()._table(digits)
        # Three or more arms go by the user's own labels, which stay as they are.
        is_ours = len(groups) == 2 or groups == ("control", "treated", "target")
        headings = [capitalised(group) if is_ours else group for group in groups]
        header = [[s.capitalize() for s in STAGES], [*headings, "Diff."]]
        shown = NotedFrame(
            [_cells(row, digits) for row in self.to_numpy()],
            self.index.set_names([None] * self.index.nlevels),
            pd.MultiIndex.from_product(header),
        )
        shown.attrs.update(self.attrs)
        return shown._table(figures=True, nested=self.index.nlevels == 2)

    def _export(self, form: str) -> str:
        return self._table()._export(form)
