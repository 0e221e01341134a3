"""What a stage of the weights provides. `product` multiplies them.

A study with one formula has one, a `PropensityFit`. Any other has a `FittedStage` for each.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from .._linalg.arrays import Array, Rows
from .._linalg.matrix import Matrix
from .._propensity.estimands import WeightFormula
from .._propensity.fit import BatchFit
from .._variance.blocks import Derivatives, Equations, ParameterBlock


class Stage(Protocol):
    """A fitted model that gives each row one factor of its weight."""

    @property
    def blocks(self) -> Sequence[ParameterBlock]:
        """Its parameters."""

    @property
    def coefficients(self) -> Array:
        """What the user sees of those."""

    @property
    def gradient(self) -> Array:
        """The derivative of the coefficients in the parameters."""

    @property
    def columns(self) -> Matrix:
        """Its widest model's columns."""

    def on(self, rows: Rows, batch: BatchFit | None) -> StageRows:
        """Return the stage on some of the study's rows."""


class StageRows(Protocol):
    """A stage on m rows. Its arrays have the shape (m,), and must not be changed."""

    def factor(self, of: WeightFormula) -> Array | None:
        """Return its factor of an arm's or the target's weight; None stands for 1.

        Only the values on that arm's or target's own rows are used.
        """

    def log_derivatives(self, of: WeightFormula) -> Derivatives:
        """Return the derivative of log(factor) in each block's linear predictor."""

    def takes_part(self, of: WeightFormula) -> Array | None:
        """Mark the rows whose factor is not zero by construction; None for all."""

    def equations(self, earlier: Sequence[StageRows]) -> Equations:
        """Return its estimating equations, given the earlier stages on the same rows."""
