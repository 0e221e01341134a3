"""Which differences a fit is judged by, and what they are called."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._balance.by_stage import sources, stage_differences
from .._balance.moments import standardised_differences
from .._balance.omitted_levels import OmittedLevels
from .._linalg.arrays import Array
from .._sample.model_info import ModelInfo
from .._weights.product import Weights
from .first_levels import omitted_levels


class Checked(NamedTuple):
    """The model's columns and the levels that have none; with stages, those of each."""

    info: ModelInfo
    #: One, or one for each stage.
    omitted: list[OmittedLevels]

    @classmethod
    def of(cls, info: ModelInfo) -> Checked:
        return cls(
            info, [omitted_levels(each.design_info) for each in info.stages or [info]]
        )

    @property
    def by_stage(self) -> list[list[str]]:
        """The names that each stage is judged by. One may come twice."""
        stages = self.info.stages
        return [
            [
                name
                for source in sources(position, self.info.panel is not None)
                for name in stages[source].design_info.names + self.omitted[source].names
            ]
            for position in range(len(stages))
        ]

    @property
    def names(self) -> list[str]:
        if not self.info.stages:
            return self.info.design_info.names + self.omitted[0].names
        if len(self.info.stages) == 1:
            return self.by_stage[0]
        pairs = zip(self.info.stages, self.by_stage, strict=True)
        return [f"{name}, stage {stage.name}" for stage, names in pairs for name in names]

    def differences(self, weighting: Weights, place: Array | None = None) -> Array:
        """Return them before and after weighting, (2, names), on all rows or some."""
        if not self.info.stages:
            return standardised_differences(weighting, self.omitted[0], place)
        marks = None if place is None else np.isin(np.arange(len(weighting.study)), place)
        return stage_differences(weighting, self.omitted, marks)
