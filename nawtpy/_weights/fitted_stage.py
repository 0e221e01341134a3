"""A stage of any kind, as the models of its cells put together on all the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._linalg.arrays import Array, Rows, block_diagonal
from .._linalg.matrix import Matrix
from .._propensity.estimands import WeightFormula
from .._propensity.fit import BatchFit
from .._propensity.stage_data import PanelIndex, StageData
from .._variance.blocks import BlockEquations, Derivatives, Equations, ParameterBlock
from .cells import CellModel, CellRows
from .stage import StageRows

#: Stands for whichever arm a row is in.
OWN_ARM = WeightFormula("own arm", (), role="arm")


class Cell(NamedTuple):
    #: The history that its rows share, such as "a1=0"; empty where it has them all.
    history: str
    #: Their positions in the study, ascending.
    rows: Array
    model: CellModel


@dataclass(frozen=True, eq=False)
class FittedStage:
    """Its arrays have a value for each of the study's n rows, which is 1 off its cells."""

    data: StageData
    cells: Sequence[Cell]
    #: Each row's factor at this stage, before a panel's running product, and any factor of
    #: the target's weight. For drop-out, those who stay have 1 / P(stay).
    step: Array
    target_step: Array | None
    #: The share of the row's history that is in its group, which stabilises the factor.
    share: Array
    #: Whether its cells' sampling weights hold the earlier stages' factors.
    uses_earlier: bool = False
    #: Whether it comes before the first treatment, and so reweights the target too.
    precedes_target: bool = False
    #: In a panel a row's factor is the product of its person's steps so far.
    panel: PanelIndex | None = None

    @cached_property
    def blocks(self) -> list[ParameterBlock]:
        return [block for cell in self.cells for block in cell.model.blocks]

    @property
    def coefficients(self) -> Array:
        each = (found.coefficients for cell in self.cells for found in cell.model.found)
        return np.concatenate([np.empty(0), *each])

    @property
    def titles(self) -> list[tuple[str, str, tuple[str, ...]]]:
        """Each model's cell, as in "a2 | a1=0", its own label and its columns' names."""
        return [
            (self.label(cell), *each) for cell in self.cells for each in cell.model.names
        ]

    def label(self, cell: Cell) -> str:
        return f"{self.data.name} | {cell.history}" if cell.history else self.data.name

    @property
    def gradient(self) -> Array:
        return block_diagonal(
            [np.empty((0, 0)), *(cell.model.gradient for cell in self.cells)]
        )

    @property
    def columns(self) -> Matrix:
        return self.data.x

    @cached_property
    def factor(self) -> Array:
        return self.step if self.panel is None else self.panel.running_product(self.step)

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Each row's cell, or -1, and its position among that cell's rows."""
        cell_of = np.full(len(self.step), -1)
        position = np.zeros(len(self.step), np.intp)
        for at, cell in enumerate(self.cells):
            cell_of[cell.rows] = at
            position[cell.rows] = np.arange(len(cell.rows))
        return cell_of, position

    def on(self, rows: Rows, batch: BatchFit | None) -> _StageRows:
        assert batch is None
        return _StageRows(self, rows)


class _StageRows:
    """For its equations, a panel's rows must be whole persons in order."""

    def __init__(self, stage: FittedStage, rows: Rows):
        self.stage = stage
        self.rows = rows

    def factor(self, of: WeightFormula) -> Array | None:
        stage = self.stage
        if not of.is_reweighted:
            return None
        if of.role == "target" and not stage.precedes_target:
            return None if stage.target_step is None else stage.target_step[self.rows]
        return stage.factor[self.rows]

    def takes_part(self, of: WeightFormula) -> Array:
        return self.stage.factor[self.rows] != 0

    @cached_property
    def _parts(self) -> list[tuple[CellRows, Array | None]]:
        """The cells that have some of these rows, and which; None stands for all.

        Any other row stands in as the cell's first, to be multiplied by zero.
        """
        cells = self.stage.cells
        if len(cells) == 1 and len(cells[0].rows) == len(self.stage.step):
            return [(cells[0].model.on(self.rows), None)]
        cell_of, position = (each[self.rows] for each in self.stage.places)
        parts = []
        for at in np.flatnonzero(np.bincount(cell_of + 1)[1:]).tolist():
            inside = cell_of == at
            model = cells[at].model.on(position * inside)
            parts.append((model, None if inside.all() else inside))
        return parts

    def _of_steps(self, of_target: bool) -> Derivatives:
        return {
            block: values if inside is None else values * inside
            for part, inside in self._parts
            for block, values in part.log_derivatives(of_target).items()
        }

    @cached_property
    def _own(self) -> Derivatives:
        return self._of_steps(of_target=False)

    def log_derivatives(self, of: WeightFormula) -> Derivatives:
        """In a panel they are in the `carried` columns, which hold the derivatives."""
        if of.role == "target" and not self.stage.precedes_target:
            return {} if self.stage.target_step is None else self._of_steps(of_target=True)
        if self.stage.panel is not None:
            return {block: np.ones_like(values) for block, values in self._own.items()}
        return self._own

    def equations(self, earlier: Sequence[StageRows]) -> Equations:
        of_weights: dict[ParameterBlock, Array] = {}
        for stage in earlier if self.stage.uses_earlier else ():
            of_weights.update(stage.log_derivatives(OWN_ARM))
        equations = {}
        for part, inside in self._parts:
            for block, own in part.equations().items():
                equations[block] = within(own, inside, of_weights)
        for block, values in self._own.items() if self.stage.panel is not None else ():
            carried = self._running_sums(equations[block].columns.to_array() * values)
            equations[block] = equations[block]._replace(carried=Matrix(carried))
        return equations

    def _running_sums(self, values: Array) -> Array:
        """Return the sums over each person's rows so far, along the last axis."""
        assert self.stage.panel is not None
        sums = np.cumsum(values, axis=-1)
        first = np.arange(values.shape[-1]) - self.stage.panel.period[self.rows]
        return sums - (sums - values).take(first, axis=-1)


def within(
    equations: BlockEquations, inside: Array | None, of_weights: Derivatives
) -> BlockEquations:
    """Return a cell's equations on rows of which it has only those `inside`.

    Each residual is in proportion to the row's weight, whose logarithm has the derivatives
    `of_weights` in the blocks of earlier stages.
    """
    functions = []
    for function in equations.functions:
        residual = function.residual
        derivatives = dict(function.derivatives)
        if inside is not None:
            residual = residual * inside
            derivatives = {block: values * inside for block, values in derivatives.items()}
        derivatives |= {block: residual * values for block, values in of_weights.items()}
        functions.append(function._replace(residual=residual, derivatives=derivatives))
    return equations._replace(functions=functions)
