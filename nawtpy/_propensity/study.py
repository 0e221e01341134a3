"""The rows of a study, and the two-group problem that each score model makes of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._caching import cached_property
from .._features.kernel import Basis
from .._features.learnt import LearntColumns
from .._likelihood.penalty import Penalty, Standardiser, penalised_design
from .._likelihood.separation import limits, lost_columns
from .._linalg.arrays import Array, Rows
from .._linalg.design import Design
from .._linalg.matrix import Matrix
from .estimands import Estimand, Pair, among
from .spec import Spec
from .stage_data import PanelIndex, StageData


@dataclass
class SharedWork:
    """What all fits of the same rows have in common, worked out when it is first needed."""

    design: Design | None = None
    #: By the two sides of a pair.
    problems: dict[tuple[tuple[int, ...], ...], Problem] = field(default_factory=dict)
    #: The kernel's basis, by which `selection.distances` judges fits.
    kernel: Basis | None = None


@dataclass(frozen=True)
class Study:
    """The model's columns x, and each row's group and sampling weight s."""

    estimand: Estimand
    x: Matrix
    group: Array
    s: Array
    #: The columns that GMM balances, where they differ from x.
    balance: Matrix | None = None
    #: The outcome, which the method or the choice of alpha may look at.
    y: Array | None = None
    #: The design that a penalty works on, and what makes it: a kernel's `Basis`, a `Guide`,
    #: or a cell's `HistoryRidge`.
    penalised: Design | None = None
    basis: LearntColumns | None = None
    shared: SharedWork = field(default_factory=SharedWork, compare=False)
    #: Where the weight is a product of several stages, those; x is then one stage's.
    stages: tuple[StageData, ...] = ()
    panel: PanelIndex | None = None
    #: Each row's cluster, for a method that must not learn the clusters' noise.
    clusters: Array | None = None

    def __len__(self) -> int:
        return self.x.n

    @property
    def size(self) -> int:
        """The number of rows that sets the strength of a wide method's penalty."""
        return len(self._counted(self.s)[0])

    def _counted(self, s: Array) -> tuple[Array, Array]:
        """Return t and s, with an outside target as so many rows as its weights are worth.

        That is its total weight over the sample's mean weight. Under a penalty it is the
        sample's number of rows, however many the target was given with.
        """
        if not self.estimand.outside:
            return self.group, s
        code = self.estimand.n_own
        own = self.group != code
        rows = max(1, round(self.s[~own].sum() / self.s[own].mean()))
        weights = np.full(rows, s[~own].sum() / rows)
        return np.r_[self.group[own], np.full(rows, code)], np.r_[s[own], weights]

    @property
    def design(self) -> Design:
        """The independent columns of x."""
        if self.shared.design is None:
            self.shared.design = Design.build(self.x, self.s)
        return self.shared.design

    def take(self, rows: Rows, scale: Array | float = 1.0) -> Study:
        """Return some rows, to be analysed afresh; `scale` multiplies s."""
        balance = None if self.balance is None else self.balance.take(rows)
        x = self.x.take(rows)
        t = self.group[rows]
        s = self.s[rows] * scale
        y = None if self.y is None else self.y[rows]
        stages = tuple(stage.take(rows) for stage in self.stages)
        panel = None if self.panel is None else self.panel.take(rows)
        clusters = None if self.clusters is None else self.clusters[rows]
        return Study(
            self.estimand,
            x,
            t,
            s,
            balance,
            y,
            stages=stages,
            panel=panel,
            clusters=clusters,
        )

    def clustered(self, spec: Spec, clusters: Array | None) -> Study:
        """Return the study with its clusters, if the method looks at them."""
        return replace(self, clusters=clusters) if spec.traits.sees_outcome else self

    def learn(self, spec: Spec, has_outcome: Array | None = None) -> LearntColumns | None:
        """Return any columns that the method learns, from all rows' outcomes or some."""
        if spec.traits.learn is None:
            return None
        group = self.group
        if has_outcome is not None and spec.traits.sees_outcome:
            group = np.where(has_outcome, group, -1)
        arms = range(len(self.estimand.arms))
        assigned = np.where(self.group < self.estimand.n_own, self.group, -1)
        s = np.abs(self.s)
        return spec.traits.learn(self.x, group, s, self.y, arms, assigned, self.clusters)

    def prepared(self, spec: Spec, basis: LearntColumns | None) -> Study:
        """Return the study with the design that a specification's penalty needs."""
        if basis is not None:
            return replace(self, penalised=basis.design(self.x), basis=basis)
        if spec.is_penalised:
            standard = Standardiser.standard(self.x, self.s)
            return replace(self, penalised=penalised_design(self.x, standard))
        return self

    def problem(self, pair: Pair, spec: Spec | None = None) -> Problem:
        """Return a pair's problem, under the penalty of any `spec`."""
        if spec is not None and spec.is_penalised:
            assert self.penalised is not None and isinstance(spec.penalty, float)
            t, s = self._sides(pair)
            sizes = self.penalised.shrunk
            if self.basis is not None:
                sizes = sizes * self.basis.ridge(
                    self.estimand.reweighted_by(pair), *self._counted(s)
                )
            assert sizes is not None
            penalty = Penalty.of(spec.penalty * sizes, spec.l1_ratio)
            return Problem(self.x, t, s, self.penalised, penalty)
        if pair.sides not in self.shared.problems:
            t, s = self._sides(pair)
            design = self.design if s is self.s else _narrowed(self.x, s)
            self.shared.problems[pair.sides] = Problem(self.x, t, s, design)
        return self.shared.problems[pair.sides]

    def _sides(self, pair: Pair) -> tuple[Array, Array]:
        if len(self.estimand.groups) == 2:
            return self.group, self.s
        t = self.group
        s = self.s
        both = sum(pair.sides, ())
        return (
            self.x.per_row(lambda rows: 1.0 * among(t[rows], pair.sides[1])),
            self.x.per_row(lambda rows: s[rows] * among(t[rows], both)),
        )


@dataclass(eq=False)
class Problem:
    """The data of one score model: t is 0 or 1, and s is 0 on the rows of neither side."""

    x: Matrix
    t: Array
    s: Array
    #: The independent columns of x, zero on separated rows; or a penalty's columns.
    design: Design
    penalty: Penalty | None = None
    #: Directions along which the coefficients are infinite; see `separation`.
    directions: tuple[Array, ...] = ()
    #: The working coefficients of logistic regression, once a search has needed them.
    logistic: Array | None = field(default=None, init=False)

    def separated(self, directions: tuple[Array, ...]) -> Problem:
        """Return the problem in which some directions have set their rows aside."""
        found = replace(self, directions=directions)
        x = self.x
        limit = found.limit
        free = x
        if directions:
            free = x.derived(lambda rows: x.take(rows).scale_rows(limit[rows] == 0))
        return replace(found, design=_narrowed(free, found.weights))

    @cached_property
    def limit(self) -> Any:
        """-inf or inf on separated rows and 0 on the rest; None without any."""
        x = self.x
        directions = self.directions
        return (
            x.per_row(lambda rows: limits(directions, x.take(rows))) if directions else None
        )

    @cached_property
    def weights(self) -> Array:
        """The sampling weights of the rows that inform the score model; 0 on others."""
        s = self.s
        limit = self.limit
        return (
            s
            if limit is None
            else self.x.per_row(lambda rows: s[rows] * (limit[rows] == 0))
        )


def _narrowed(x: Matrix, s: Array) -> Design:
    """Return the design of columns that have lost rows, and perhaps categories."""
    design = Design.build(x, s)
    if not len(design.null):
        return design
    lost, null = lost_columns(design.null)
    stays = ~np.isin(np.arange(len(x)), lost)
    design = Design.build(x.derived(lambda rows: x.take(rows).scale_columns(stays)), s)
    return replace(design, null=null) if np.array_equal(design.dropped, lost) else design
