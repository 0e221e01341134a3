"""Per-row influence of stacked estimating equations.

The parameters come in blocks (a score model, a regression, a mean). Each block
acts on the rows through one linear predictor, and its equations involve only its
own predictor and those of earlier blocks. The Jacobian is therefore block
triangular, and one row's share of each block has rank one, which is why leaving
out a row costs no more than the plain sandwich, up to a constant.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._errors import NoSolutionError
from .arrays import Array, chunks
from .matrix import Matrix

# Beyond this many parameters, a chunk has fewer rows so that it stays as small.
_NARROW = 48


@dataclass(frozen=True)
class Moment:
    """Adds `mix @ instruments * residual` to a block's equations, for some rows."""

    instruments: Matrix
    residual: Array
    #: The residual's derivative in each block's linear predictor, by position.
    slopes: dict[int, Array]
    #: None stands for the identity.
    mix: Array | None = None

    def after(self, matrix: Array) -> Array:
        """Turn a map of the block's equations into one of the instruments."""
        return matrix if self.mix is None else matrix @ self.mix


@dataclass(frozen=True)
class Block:
    """One block of equations on some rows; its predictor is `x.times(coefs)`."""

    x: Matrix
    moments: Sequence[Moment]


@dataclass(frozen=True)
class Unknown:
    """One block's parameters."""

    size: int = 1
    #: Inverts minus the block's own Jacobian.
    invert: Callable[[Array], Array] = np.reciprocal


@dataclass(frozen=True)
class System:
    """Stacked equations, and the estimates that are reported of their parameters."""

    unknowns: Sequence[Unknown]
    blocks: Callable[[slice], Sequence[Block]]
    #: The derivative of each estimate in each parameter.
    report: Array
    #: How many estimates, the first ones, are the score models' coefficients.
    n_coefficients: int


class OneRowDecides(NoSolutionError):
    """Without some row, the equations have no solution."""


@dataclass(frozen=True)
class Influence:
    """Each row's influence on the estimates, as `matrix` times the row's equations."""

    matrix: Array
    #: Yields the equations by chunks of rows, sized for the values to be made of each.
    equations: Callable[[int], Iterator[tuple[slice, Matrix]]]
    #: How many estimates, the first ones, may skip the rows: see `Sampling._of_rows`.
    many: int


def influence(system: System, x: Matrix, leave_out: bool = False) -> Influence:
    """Return the influence of the rows of the score model's columns, x.

    With A minus the Jacobian, that is A^-1 psi_i, or with `leave_out`
    (A - A_i)^-1 psi_i: one Newton step towards the estimate without row i, with the
    sign reversed.
    """
    ends = list(accumulate(unknown.size for unknown in system.unknowns))
    places = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
    last: list[tuple[slice, Sequence[Block]]] = []  # a small sample is one chunk

    def passes(width: int) -> Iterator[tuple[slice, Sequence[Block]]]:
        shorter = (width + len(places)) // _NARROW
        for rows in chunks(x.n, 1 + shorter) if shorter else x.chunks():
            if not last or last[0][0] != rows:
                last[:] = [(rows, system.blocks(rows))]
            yield last[0]

    inverse, layout = _inverse(system, places, (b for _, b in passes(len(x.dense))))
    pulls = None
    if leave_out:
        pulls = [_of_instruments(inverse[place], layout, places) for place in places]

    def equations(width: int) -> Iterator[tuple[slice, Matrix]]:
        for rows, blocks in passes(max(width, len(x.dense))):
            moments = [moment for block in blocks for moment in block.moments]
            residuals = (
                [m.residual for m in moments] if pulls is None else _left_out(blocks, pulls)
            )
            yield rows, Matrix.stack([m.instruments for m in moments], residuals)

    matrix = np.hstack(_of_instruments(system.report @ inverse, layout, places))
    # Mixed instruments can be many or nearly collinear, and squaring them costs digits.
    is_plain = all(m.mix is None for block in layout for m in block.moments)
    skips = is_plain or x.dummies is not None
    return Influence(matrix, equations, system.n_coefficients * skips)


def _of_instruments(
    matrix: Array, blocks: Sequence[Block], places: Sequence[slice]
) -> list[Array]:
    """Split a map of all the equations into one of each moment's instruments."""
    pairs = zip(blocks, places, strict=True)
    return [m.after(matrix[:, place]) for block, place in pairs for m in block.moments]


def _inverse(
    system: System, places: Sequence[slice], passes: Iterator[Sequence[Block]]
) -> tuple[Array, Sequence[Block]]:
    """Return the inverse of minus the Jacobian, by block substitution, and any chunk."""
    sums: dict[tuple[int, int, int], Array] = {}
    for blocks in passes:
        for a, block in enumerate(blocks):
            for m, moment in enumerate(block.moments):
                for b, slope in moment.slopes.items():
                    part = moment.instruments.cross(slope, blocks[b].x)
                    sums[a, m, b] = sums.get((a, m, b), 0.0) + part
    jacobian: list[dict[int, Array]] = [{} for _ in places]
    for (a, m, b), part in sums.items():
        mix = blocks[a].moments[m].mix
        jacobian[a][b] = jacobian[a].get(b, 0.0) + (part if mix is None else mix @ part)
    inverse = np.zeros((places[-1].stop,) * 2)
    for a, (unknown, place) in enumerate(zip(system.unknowns, places, strict=True)):
        own = unknown.invert(-jacobian[a].pop(a))
        for b, cross in jacobian[a].items():
            inverse[place] += own @ cross @ inverse[places[b]]
        inverse[place, place] = own
    return inverse, blocks


def _left_out(blocks: Sequence[Block], pulls: Sequence[Sequence[Array]]) -> list[Array]:
    """Return each row's residuals after a Newton step to the estimate without it."""
    moments: list[Moment] = []
    residuals: list[Array] = []
    shifts: list[Array] = []  # of each block's predictor, on the row left out
    for a, block in enumerate(blocks):
        own = range(len(moments), len(moments) + len(block.moments))
        for moment in block.moments:
            earlier = (slope * shifts[b] for b, slope in moment.slopes.items() if b < a)
            moments.append(moment)
            residuals.append(moment.residual - sum(earlier))
        shift, slack = np.zeros(block.x.n), np.ones(block.x.n)
        for moment, residual, pull in zip(moments, residuals, pulls[a], strict=False):
            if pull.any():
                leverage = block.x.dots(moment.instruments.times(pull))
                shift += leverage * residual
                slack += leverage * moment.slopes.get(a, 0.0)
        if not (np.abs(slack) > 1e-9).all():
            raise OneRowDecides(
                "cov_type='HC3', like 'cluster' under kernel balance, leaves out one row "
                "at a time, and here a single row "
                "determines a coefficient or a mean, so there is no estimate without it. "
                "The usual cause is a category with one row in an arm: merge it with "
                "another category, or use cov_type='HC0'."
            )
        shifts.append(shift / slack)
        for m in own:
            residuals[m] = residuals[m] - moments[m].slopes.get(a, 0.0) * shifts[a]
    return residuals
