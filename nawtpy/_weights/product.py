"""The weights: a product of stages.

A row of an arm has the weight s w, where s is its sampling weight and

    w = min(cap, factor_1 factor_2 ... factor_K),

with one factor from each stage and any cap from truncation. The target population's weight
g is made in the same way. Estimators see only this product, and its derivatives in the
stages' parameters, so they need not know which stages there are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from .._caching import cached_property
from .._linalg.arrays import ALL, CHUNK, Array, Rows, add, block_diagonal, weighted
from .._propensity.estimands import Estimand, WeightFormula, among
from .._propensity.fit import BatchFit, PropensityFit
from .._propensity.spec import Spec
from .._propensity.stage_data import DOSE
from .._propensity.study import Study
from .._variance.blocks import Equations, Linearised, ParameterBlock
from .fitted_stage import FittedStage
from .stage import Stage

_Sum = TypeVar("_Sum")

# The rows that set a cap are not capped, on whichever side of it they round.
_AT_THE_CAP = 1 + 1e-10


@dataclass(frozen=True, eq=False)
class Weights:
    """The fitted weights of a study; `spec` has the alpha and the penalty used."""

    study: Study
    spec: Spec
    stages: tuple[Stage, ...]
    #: After truncation, each arm's largest weight.
    caps: tuple[float, ...] | None = None
    #: Where a stage needs its rows in certain sets to give its equations, those sets.
    chunks: Sequence[Array] | None = None
    #: The positions of the arms that estimators are to see; None for all.
    chosen: tuple[int, ...] | None = None

    @classmethod
    def of(cls, fit: PropensityFit, caps: tuple[float, ...] | None = None) -> Weights:
        """Return the weights that have one stage."""
        return cls(fit.study, fit.spec, (fit,), caps)

    @property
    def estimand(self) -> Estimand:
        return self.study.estimand

    @property
    def propensity(self) -> PropensityFit:
        """The propensity models, of weights that have one stage."""
        (stage,) = self.stages
        assert isinstance(stage, PropensityFit)
        return stage

    @cached_property
    def arms(self) -> tuple[WeightFormula, ...]:
        """The arms to estimate, each with any cap on its weights."""
        arms = self.estimand.arms
        if self.caps is not None and not self.study.stages:
            pairs = zip(arms, self.caps, strict=True)
            arms = tuple(replace(arm, cap=cap) for arm, cap in pairs)
        return arms if self.chosen is None else tuple(arms[at] for at in self.chosen)

    @property
    def followed_arms(self) -> tuple[WeightFormula, ...]:
        """The arms as a curve over time sees them."""
        return tuple(map(self.estimand.over_time, self.arms))

    @property
    def weighted_rows(self) -> tuple[WeightFormula, ...]:
        """Arms that between them have every row with a weight."""
        return (self.estimand.all_weighted,) if self.study.stages else self.arms

    @property
    def fitted_stages(self) -> list[FittedStage]:
        """The stages, where the study has several or a dose; otherwise none."""
        return [stage for stage in self.stages if isinstance(stage, FittedStage)]

    @property
    def is_one_arm(self) -> bool:
        """Whether the weights are scaled and capped all together, once stabilised."""
        study = self.study
        return study.panel is not None or any(each.kind == DOSE for each in study.stages)

    @cached_property
    def raw(self) -> Array:
        """s w of every row, for rows that are in memory. It must not be changed."""
        return self.on().of_all(self.weighted_rows)

    @cached_property
    def shares(self) -> Array:
        """With stages, what stabilises each row's weight: the share of its history."""
        study = self.study
        shares = reduce(np.multiply, (stage.share for stage in self.fitted_stages))
        return shares if study.panel is None else study.panel.running_product(shares)

    @cached_property
    def limits(self) -> Array | None:
        """With stages, the cap on each row's weight after any truncation."""
        if self.caps is None or not self.study.stages:
            return None
        if self.is_one_arm:
            return self.caps[0] / self.shares
        return np.take(self.caps, self.study.group.astype(np.intp), mode="clip")

    @cached_property
    def coefficients(self) -> Array:
        """Those of every stage, one after the other."""
        return np.concatenate([stage.coefficients for stage in self.stages])

    def linearise(self) -> Linearised:
        """Return the coefficients, with every stage's estimating equations."""
        return Linearised(
            self.coefficients,
            [block for stage in self.stages for block in stage.blocks],
            WeightedRows.equations,
            block_diagonal([stage.gradient for stage in self.stages]),
        )

    def on(self, rows: Rows = ALL, batch: BatchFit | None = None) -> WeightedRows:
        """Return the weights on some rows, or those of a batch of replicates."""
        is_whole = isinstance(rows, slice) and rows == slice(0, len(self.study))
        if is_whole and batch is None and len(self.study) <= CHUNK:
            return self._whole
        return WeightedRows(self, rows, batch)

    @cached_property
    def _whole(self) -> WeightedRows:
        """A small study is one chunk, and all its sums share what that has worked out."""
        return WeightedRows(self, slice(0, len(self.study)), None)

    def reduce(
        self, function: Callable[[WeightedRows], _Sum], batch: BatchFit | None = None
    ) -> _Sum:
        """Return the sum of a function over chunks of the rows."""
        size = 1 if batch is None else len(batch.s)
        return self.study.x.reduce(lambda rows: function(self.on(rows, batch)), size)

    def over_rows(
        self, function: Callable[[Rows], Any], batch: float, sampled_only: bool = False
    ) -> Any:
        """Sum a function over chunks of rows on which the stages can give their equations.

        `sampled_only` leaves out the row that holds a target's published means.
        """
        x = self.study.x
        skips_last = sampled_only and self.estimand.is_published
        if self.chunks is None:
            return (x.take(slice(0, -1)) if skips_last else x).reduce(function, batch)
        chunks = self.chunks
        if skips_last:
            chunks = [rows[rows < x.n - 1] for rows in chunks]
        return reduce(add, (function(rows) for rows in chunks if len(rows)))


class WeightedRows:
    """The weights on m rows, of shape (m,), or (B, m) for a batch of replicates.

    The arrays that it returns may be shared, and must not be changed.
    """

    def __init__(self, weighting: Weights, rows: Rows, batch: BatchFit | None):
        study = weighting.study
        self.estimand = study.estimand
        self.arms = weighting.arms
        self.rows = rows
        self.limits = None if weighting.limits is None else weighting.limits[rows]
        self.group = study.group[rows]
        self.s = study.s[rows] if batch is None else batch.s[:, rows]
        self.stages = [stage.on(rows, batch) for stage in weighting.stages]
        self._marks: dict[tuple[int, ...], Array] = {}
        self._products: dict[tuple[str, tuple[int, ...]], Array] = {}

    def marks(self, groups: tuple[int, ...]) -> Array:
        """Return 1 on the rows of some groups, and 0 on the others."""
        if groups not in self._marks:
            if len(groups) == 1 and len(self.estimand.groups) == 2:
                self._marks[groups] = self.group if groups[0] else 1.0 - self.group
            else:
                self._marks[groups] = among(self.group, groups).astype(float)
        return self._marks[groups]

    def _product(self, of: WeightFormula) -> Array:
        """Return the product of the factors on an arm's own rows, and 0 on the others."""
        key = of.name, of.groups
        if key not in self._products:
            product = self.marks(of.groups)
            for stage in self.stages:
                factor = stage.factor(of)
                if factor is not None:
                    product = product * factor
            self._products[key] = product
        return self._products[key]

    def weight(self, of: WeightFormula) -> Array:
        """Return an arm's weight w, or the target's g."""
        product = self._product(of)
        cap = self._cap(of)
        return product if cap is None else np.minimum(product, cap)

    def _cap(self, of: WeightFormula) -> Array | float | None:
        return self.limits if of.role == "arm" else of.cap

    def full_weight(self, of: WeightFormula) -> Array:
        """Return s w, or s g."""
        return weighted(self.weight(of), self.s)

    def of_all(self, arms: Sequence[WeightFormula]) -> Array:
        """Return the sum of some arms' s w."""
        return reduce(np.add, map(self.full_weight, arms))

    def members(self, arm: WeightFormula) -> Array:
        """Mark an arm's rows, but for any that a stage leaves no weight by construction."""
        members = arm.holds(self.group)
        for stage in self.stages:
            takes_part = stage.takes_part(arm)
            if takes_part is not None:
                members = members & takes_part
        return members

    def derivatives(self, of: WeightFormula) -> dict[ParameterBlock, Array]:
        """Return the derivative of s w in each block's linear predictor.

        That is s w times the derivative of the log of the block's own factor, and zero
        where w is capped.
        """
        if not of.is_reweighted:
            return {}
        free = self.full_weight(of)
        if (cap := self._cap(of)) is not None:
            free = free * (self._product(of) <= cap * _AT_THE_CAP)
        return {
            block: free * derivative
            for stage in self.stages
            for block, derivative in stage.log_derivatives(of).items()
        }

    def joint_derivatives(
        self, arms: Sequence[WeightFormula]
    ) -> dict[ParameterBlock, Array]:
        """Do as `derivatives` for the sum of some arms' weights."""
        return reduce(add, map(self.derivatives, arms))

    def equations(self) -> Equations:
        """Return every stage's estimating equations."""
        equations: Equations = {}
        for at, stage in enumerate(self.stages):
            equations |= stage.equations(self.stages[:at])
        return equations
