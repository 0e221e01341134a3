"""Per-row influence of stacked estimating equations, and covariances from it.

The parameters come in blocks (a score model, a regression, a mean). Each block
acts on the rows through one linear predictor, and its equations involve only its
own predictor and those of earlier blocks. The Jacobian is therefore block
triangular, and one row's share of each block has rank one, which is why leaving
out a row costs no more than the plain sandwich, up to a constant.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import NoSolutionError
from .arrays import Array, chunks
from .design import Design


@dataclass(frozen=True)
class Moment:
    """Adds `instruments * residual` to a block's equations, for some rows."""

    instruments: Array
    residual: Array
    #: The residual's derivative in each block's linear predictor, by position.
    slopes: dict[int, Array]


@dataclass(frozen=True)
class Block:
    """One block of equations on some rows; its predictor is `coefs @ x`."""

    x: Array
    moments: Sequence[Moment]


@dataclass(frozen=True)
class System:
    """Stacked equations on n rows."""

    n: int
    blocks: Callable[[slice], Sequence[Block]]
    #: Each block's design; None for a mean.
    designs: Sequence[Design | None]


@dataclass(frozen=True)
class Spread:
    """A covariance matrix, with what a t interval needs."""

    cov: Array
    #: Degrees of freedom of each estimate; inf for a normal interval.
    df: Array
    #: (sum d^2)^2 / sum d^4 of the last estimate: the rows its variance rests on.
    rows_behind: float = np.inf


def influence(system: System, leave_out: bool = False) -> Iterator[list[Array]]:
    """Yield each block's influence in the user's units, a chunk of rows at a time.

    That is J^-1 psi_i, or with `leave_out` (J - J_i)^-1 psi_i: one Newton step
    towards the estimate without row i, with the sign reversed.
    """
    jacobian = _jacobian(system)
    inverses = [
        -1.0 / jacobian[a][a] if design is None else design.invert(-jacobian[a][a])
        for a, design in enumerate(system.designs)
    ]
    for rows in chunks(system.n):
        blocks = system.blocks(rows)
        changes: list[Array] = []
        shifts: list[Array] = []  # of each block's predictor, on the row left out
        for a, block in enumerate(blocks):
            total = _sum(
                m.instruments * (m.residual - _own_share(m, shifts))
                if leave_out
                else m.instruments * m.residual
                for m in block.moments
            )
            for b, cross in jacobian[a].items():
                if b != a:
                    total += cross @ changes[b]
            change = np.dot(inverses[a], total)
            if leave_out:
                own = _sum(m.instruments * m.slopes[a] for m in block.moments)
                pull = -np.dot(inverses[a], own)
                slack = 1.0 - (block.x * pull).sum(0)
                _require_slack(slack)
                shifts.append((block.x * change).sum(0) / slack)
                change += pull * shifts[a]
            changes.append(change)
        yield [
            change if design is None else design.to_raw(change)
            for change, design in zip(changes, system.designs, strict=True)
        ]


def spread(
    system: System,
    report: Callable[[list[Array]], Array],
    leave_out: bool = False,
    groups: Array | None = None,
) -> Spread:
    """Return the HC0, HC3 or cluster covariance of what `report` picks out."""
    cov = total = fourth = np.zeros(())
    clusters = None
    n_groups = 0 if groups is None else int(groups.max()) + 1
    for rows, blocks in zip(chunks(system.n), influence(system, leave_out), strict=True):
        d = report(blocks)
        if groups is not None:
            if clusters is None:
                clusters = np.zeros((n_groups, len(d)))
            np.add.at(clusters, groups[rows], d.T)
            continue
        cov = cov + d @ d.T
        squares = np.square(d if leave_out else d[-1:])
        fourth = fourth + np.einsum("ij,ij->i", squares, squares)
        if leave_out:
            total = total + d.sum(1)
    if clusters is not None:
        cov = clusters.T @ clusters * n_groups / (n_groups - 1)
        return Spread(cov, np.full(len(cov), n_groups - 1.0))
    second = np.diag(cov)[-len(fourth) :]
    behind = np.divide(
        second**2, fourth, out=np.full(len(fourth), np.inf), where=fourth > 0
    )
    if leave_out:
        return Spread(cov - np.outer(total, total) / system.n, behind, behind[-1])
    return Spread(cov, np.full(len(cov), np.inf), behind[-1])


def _jacobian(system: System) -> list[dict[int, Array]]:
    jacobian: list[dict[int, Array]] = [{} for _ in system.designs]
    for rows in chunks(system.n):
        blocks = system.blocks(rows)
        for sums, block in zip(jacobian, blocks, strict=True):
            for moment in block.moments:
                for b, slope in moment.slopes.items():
                    part = (moment.instruments * slope) @ blocks[b].x.T
                    sums[b] = sums.get(b, 0.0) + part
    return jacobian


def _sum(parts: Iterator[Array]) -> Array:
    return sum(parts, next(parts))


def _own_share(moment: Moment, shifts: list[Array]) -> Array | float:
    """What the row left out would have passed on from the earlier blocks."""
    earlier = (b for b in moment.slopes if b < len(shifts))
    return sum(moment.slopes[b] * shifts[b] for b in earlier)


def _require_slack(slack: Array) -> None:
    if not (np.abs(slack) > 1e-9).all():
        raise NoSolutionError(
            "cov_type='HC3' leaves out one row at a time, and here a single row "
            "determines a coefficient or a mean, so there is no estimate without it. "
            "The usual cause is a category with one row in an arm: merge it with "
            "another category, or use cov_type='HC0'."
        )
