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
from typing import Any, NamedTuple

import numpy as np

from .._errors import NoSolutionError
from .algebra import identity
from .arrays import NARROW, Array, Rows
from .matrix import Matrix
from .ties import first_smallest

# Beyond this many parameters, a chunk has fewer rows so that it stays as small.
_WIDE = 48


class Moment(NamedTuple):
    """Adds `mix @ instruments * residual` to a block's equations, for some rows."""

    instruments: Matrix
    residual: Array
    #: The residual's derivative in each block's linear predictor, by position.
    slopes: dict[int, Array]
    #: None stands for the identity.
    mix: Array | None = None


class Block(NamedTuple):
    """One block of equations on some rows; its predictor is `x.times(coefs)`."""

    x: Matrix
    moments: Sequence[Moment]
    #: Marks a block that is solved for its estimates already, so that its Jacobian is
    #: minus the identity. This is each row's share of that, and x is not used.
    share: Array | None = None


def _reciprocals(diagonal: Array) -> Array:
    return identity(len(diagonal)) / diagonal.diagonal()


class Unknown(NamedTuple):
    """One block's parameters."""

    size: int = 1
    #: Inverts minus the block's own Jacobian, which by default is diagonal.
    invert: Callable[[Array], Array] = _reciprocals


class System(NamedTuple):
    """Stacked equations, and the estimates that are reported of their parameters."""

    unknowns: Sequence[Unknown]
    blocks: Callable[[Rows], Sequence[Block]]
    #: The derivative of each estimate in each parameter.
    report: Array
    #: How many blocks, and how many estimates, are the score models'. They come first.
    n_models: int
    n_coefficients: int
    #: How many estimates come before the effects.
    n_leading: int
    #: How many rows, the last ones, are known constants, and so have no influence.
    n_fixed: int = 0


class OneRowDecides(NoSolutionError):
    """Without some row, the equations have no solution. The core gives its position."""


class Chunk(NamedTuple):
    """The equations psi on some rows: the score models' in one part, and any others."""

    rows: Rows
    parts: Sequence[Matrix]

    def times(self, maps: Sequence[Array]) -> Array:
        """Return the influences, (estimates, rows), given a map of each part."""
        found = self.parts[0].times(maps[0])
        for part, matrix in zip(self.parts[1:], maps[1:], strict=False):
            found += part.times(matrix)
        return found


@dataclass(frozen=True)
class Influence:
    """Each row's influence on the estimates, as linear maps of the row's equations."""

    #: One for each part of a `Chunk`, with a row per estimate.
    maps: Sequence[Array]
    #: Sums a function over the chunks, given how many values it makes of each row.
    reduce: Callable[[Callable[[Chunk], Any], int], Any]
    #: How many estimates, the first ones, may skip the rows: see `Sampling._of_rows`.
    many: int


def influence(system: System, x: Matrix, leave_out: bool = False) -> Influence:
    """Return the influence of each row of x, the first score model's columns.

    Let psi_i be row i's equations, A_i minus their Jacobian, and A the sum of those.
    The influence is A^-1 psi_i, as in any M-estimator (Stefanski and Boos 2002). With
    `leave_out` it is (A - A_i)^-1 psi_i: one Newton step towards the estimate without
    row i, with the sign reversed.
    """
    ends = list(accumulate(unknown.size for unknown in system.unknowns))
    places = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
    kept: dict[tuple[int, int], Sequence[Block]] = {}
    store: dict[tuple[int, int], Array] = {}
    n_dense = x.is_dummy.tolist().count(False)

    def blocks_on(rows: Rows) -> Sequence[Block]:
        """The second pass gets the first one's blocks, where they take little memory."""
        if not isinstance(rows, slice):
            return system.blocks(rows)
        if (blocks := kept.get((rows.start, rows.stop))) is not None:
            return blocks
        blocks = system.blocks(rows)
        if rows == slice(0, x.n):
            kept[rows.start, rows.stop] = blocks
        elif not leave_out and _are_light(blocks):
            kept[rows.start, rows.stop] = [*_residuals_alone(blocks, rows, store, x.n)]
        return blocks

    def over_blocks(
        function: Callable[[Rows, Sequence[Block]], Any], width: int, over: Matrix
    ) -> Any:
        def on(rows: Rows) -> Any:
            return function(rows, blocks_on(rows))

        shorter = (max(width, n_dense) + len(places)) // _WIDE
        return over.reduce(on, (1 + shorter) * (8 if shorter and x.has_dummies else 1))

    sums, mixes = over_blocks(_jacobian_sums, 0, x)
    inverse = _inverse(system, places, sums, mixes.values)

    def of_instruments(matrix: Array) -> list[list[Array]]:
        """Split a map of all the equations into one of each moment's instruments."""
        return [
            [matrix[:, place] if mix is None else matrix[:, place] @ mix for mix in own]
            for place, own in zip(places, mixes.values, strict=True)
        ]

    pulls = [sum(of_instruments(inverse[at]), []) for at in places] if leave_out else None
    # A few further equations join the score models', and one product serves them all.
    is_narrow = ends[-1] <= NARROW and not x.has_dummies
    split = sum(map(len, mixes.values[: None if is_narrow else system.n_models]))

    def chunk(rows: Rows, blocks: Sequence[Block]) -> Chunk:
        moments = [moment for block in blocks for moment in block.moments]
        columns = [moment.instruments for moment in moments]
        residuals = (
            [m.residual for m in moments]
            if pulls is None
            else _left_out(blocks, pulls, getattr(rows, "start", 0))
        )
        spans = slice(split), slice(split, None)
        return Chunk(
            rows, [Matrix.stack(columns[i], residuals[i]) for i in spans if columns[i]]
        )

    maps = sum(of_instruments(system.report @ inverse), [])
    # Mixed instruments can be many or nearly collinear, and squaring them costs digits.
    is_plain = all(mix is None for own in mixes.values for mix in own)
    many = system.n_leading if is_narrow else system.n_coefficients
    drawn = x.take(slice(0, -system.n_fixed)) if system.n_fixed else x
    return Influence(
        [np.concatenate(part, axis=1) for part in (maps[:split], maps[split:]) if part],
        lambda function, width: over_blocks(lambda *on: function(chunk(*on)), width, drawn),
        many if is_plain or x.has_dummies else 0,
    )


def _are_light(blocks: Sequence[Block]) -> bool:
    """Whether they are few, and have no columns of their own."""
    columns = [moment.instruments for block in blocks for moment in block.moments]
    is_view = all(x.dense.base is not None and x.dummies is None for x in columns)
    return len(columns) <= 4 and is_view


def _residuals_alone(
    blocks: Sequence[Block], rows: slice, store: dict[tuple[int, int], Array], n: int
) -> Iterator[Block]:
    """Yield the blocks without their slopes.

    Each residual goes into an array of all n rows, which costs less than many parts.
    """
    for a, block in enumerate(blocks):
        moments = []
        for m, moment in enumerate(block.moments):
            if (a, m) not in store:
                store[a, m] = np.empty(n)
            store[a, m][rows] = moment.residual
            moments.append(Moment(moment.instruments, store[a, m][rows], {}))
        yield Block(block.x, moments)


@dataclass(frozen=True)
class _Same:
    """What every chunk says alike."""

    values: Any

    def __add__(self, other: _Same) -> _Same:
        return self


def _jacobian_sums(rows: Rows, blocks: Sequence[Block]) -> tuple[dict[Any, Array], _Same]:
    """Return the derivative of block a's moment m in block b, and each moment's mix."""
    sums = {
        (a, m, b): moment.instruments.cross(slope, blocks[b].x)
        for a, block in enumerate(blocks)
        for m, moment in enumerate(block.moments)
        for b, slope in moment.slopes.items()
    }
    return sums, _Same([[moment.mix for moment in block.moments] for block in blocks])


def _inverse(
    system: System,
    places: Sequence[slice],
    sums: dict[Any, Array],
    mixes: Sequence[Sequence[Array | None]],
) -> Array:
    """Return the inverse of minus the Jacobian, by forward substitution of its blocks."""
    jacobian: list[dict[int, Array]] = [{} for _ in places]
    for (a, m, b), part in sums.items():
        part = part if mixes[a][m] is None else mixes[a][m] @ part
        jacobian[a][b] = jacobian[a][b] + part if b in jacobian[a] else part
    inverse = np.zeros((places[-1].stop,) * 2)
    for a, (unknown, place) in enumerate(zip(system.unknowns, places, strict=True)):
        own = unknown.invert(
            -jacobian[a].pop(a) if a in jacobian[a] else identity(unknown.size)
        )
        for b, cross in jacobian[a].items():
            inverse[place] += own @ cross @ inverse[places[b]]
        inverse[place, place] = own
    return inverse


def _left_out(
    blocks: Sequence[Block], pulls: Sequence[Sequence[Array]], first: int
) -> list[Array]:
    """Return each row's residuals after a Newton step to the estimate without it.

    `pulls[a][m]` maps moment m's instruments to block a's parameters, so that with the
    row's own columns it gives a leverage. By the Sherman-Morrison formula, leaving the
    row out shifts block a's predictor on it by the sum of leverage times residual, over
    1 + the sum of leverage times slope. Earlier blocks' shifts pass into later residuals.
    """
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
            if block.share is None and pull.any():
                leverage = block.x.dots(moment.instruments.times(pull))
                shift += leverage * residual
                slack += leverage * moment.slopes.get(a, 0.0)
        if block.share is not None:
            slack -= block.share
        if not (np.abs(slack) > 1e-9).all():
            raise OneRowDecides(
                first + int(first_smallest(np.nan_to_num(np.abs(slack)), 0.01))
            )
        shifts.append(shift / slack)
        for m in own:
            if block.share is None:
                residuals[m] = residuals[m] - moments[m].slopes.get(a, 0.0) * shifts[a]
            else:
                residuals[m] = residuals[m] / slack
    return residuals
