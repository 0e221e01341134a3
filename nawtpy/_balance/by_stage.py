"""Each stage as a comparison of its own, so that its balance can be measured as usual.

A stage's rows come to it with the stabilised weights of all that went before. Those take
the place of sampling weights, and the stage's own factor is the weighting.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import ALL, Array, Rows, ones
from .._linalg.matrix import Matrix
from .._propensity.stage_data import DOSE
from .._propensity.study import Study
from .._weights.fitted_stage import FittedStage
from .._weights.product import Weights
from .moments import standardised_differences
from .omitted_levels import NO_LEVELS, OmittedLevels


class StageView(NamedTuple):
    """A stage on some m of the rows that it reweights."""

    whole: Weights
    position: int
    rows: Rows
    #: Of shape (m,): their weights before it, and its factor.
    before: Array
    factor: Array

    @property
    def stage(self) -> FittedStage:
        return self.whole.fitted_stages[self.position]

    @property
    def value(self) -> Array:
        return self.stage.data.value[self.rows]

    def among(self, marks: Array) -> StageView | None:
        """Return it on those of its rows that are marked, unless they lack a group."""
        kept = marks[self.rows]
        rows = np.arange(len(marks))[self.rows][kept]
        view = self._replace(rows=rows, before=self.before[kept], factor=self.factor[kept])
        needed = 2 if self.stage.data.kind == DOSE else len(self.stage.data.estimand.groups)
        return view if len(np.unique(view.value)) >= needed else None

    def weighting(self, x: Matrix) -> Weights:
        """Return it as the weights of a study of its own, with the columns x."""
        stage = self.stage
        study = Study(stage.data.estimand, x, self.value, self.before)
        target = None if stage.target_step is None else stage.target_step[self.rows]
        known = FittedStage(stage.data, [], self.factor, target, self.factor)
        return Weights(study, self.whole.spec, (known,))

    def differences(self, x: Matrix) -> Array:
        """Return each column's standardised difference before and after, (2, k).

        For a dose, that is its correlation with the dose. x has all the study's rows.
        """
        x = x.take(self.rows)
        if self.stage.data.kind != DOSE:
            return standardised_differences(self.weighting(x), NO_LEVELS)
        x = x.shifted(x.typical)
        each = self.before, self.before * self.factor
        return np.array([_correlations(x, self.value, w / w.sum()) for w in each])


def _correlations(x: Matrix, dose: Array, shares: Array) -> Array:
    centred = dose - shares @ dose
    scale = np.sqrt(np.abs(x.moments(shares)[1] * (shares @ centred**2)))
    return np.divide(x.sums(shares * centred), scale, out=np.zeros(len(x)), where=scale > 0)


def stage_views(weighting: Weights) -> Iterator[StageView]:
    """Yield each stage that has a model. Any truncation counts against every one."""
    study = weighting.study
    stages = weighting.fitted_stages
    before = study.s
    cut: Array | float = 1.0
    if study.panel is not None or weighting.limits is not None:
        product = np.prod([stage.factor for stage in stages], axis=0)
        if study.panel is not None:
            before = before * study.panel.lagged(product * weighting.shares, 1.0)
        if weighting.limits is not None:
            is_cut = (product > weighting.limits) & (
                study.group < study.estimand.n_weighted
            )
            cut = np.divide(
                weighting.limits, product, out=np.ones(len(study)), where=is_cut
            )
    for position, stage in enumerate(stages):
        if stage.cells:
            is_whole = sum(len(cell.rows) for cell in stage.cells) == len(study)
            rows = ALL if is_whole else np.flatnonzero(stage.places[0] >= 0)
            yield StageView(
                weighting, position, rows, before[rows], (stage.step * cut)[rows]
            )
        before = before * stage.step * stage.share


def sources(position: int, is_panel: bool) -> range:
    """Return the stages whose columns a stage should balance; in a panel, its own."""
    return range(position if is_panel else 0, position + 1)


def stage_differences(
    weighting: Weights, omitted: Sequence[OmittedLevels], marks: Array | None = None
) -> Array:
    """Return the `differences` of each stage's `sources` side by side, on all rows or some.

    `omitted` has each stage's levels without a column. A stage with no model gives zeros.
    """
    study = weighting.study
    views = {
        view.position: view if marks is None else view.among(marks)
        for view in stage_views(weighting)
    }
    parts = []
    for position in range(len(study.stages)):
        each = [
            omitted[at].after(study.stages[at].x)
            for at in sources(position, study.panel is not None)
        ]
        if (view := views.get(position)) is None:
            parts.append(np.zeros((2, sum(map(len, each)))))
        else:
            x = Matrix.stack(each, [ones(len(study))] * len(each)) if each[1:] else each[0]
            parts.append(view.differences(x))
    return np.hstack(parts)
