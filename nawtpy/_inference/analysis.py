"""One finished analysis. Effects, diagnostics and reports are functions of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from .._core.effects import Outcome
from .._core.estimands import ESTIMANDS, Estimand
from .._core.problem import Fit
from .._core.sampling import Sampling
from .._core.scores import fit_scores
from .._core.selection import Recipe
from .._errors import DataRemoved, NoSolutionError
from .._sample.description import Description
from .._sample.sample import Sample
from .estimates import Estimates
from .record import Record
from .stacking import infer_effect


class NoStandard(NoSolutionError, AttributeError):
    """As an AttributeError, it lets inspection of the results pass."""


@dataclass(frozen=True)
class Yardsticks:
    """What the summary sets an effect beside."""

    #: Standard IPW's estimates, the reason it has none, or None if it is not wanted.
    standard: Estimates | str | None = None


@dataclass(frozen=True)
class Remains:
    """What is otherwise worked out from the rows, kept once they are gone."""

    llf: float
    yardsticks: Yardsticks


@dataclass(frozen=True, eq=False)
class Analysis:
    about: Description
    record: Record
    data: Sample | Remains

    @classmethod
    def of(cls, about: Description, record: Record, sample: Sample, fit: Fit) -> Analysis:
        analysis = cls(about, record, sample)
        vars(analysis)["fit"] = fit
        return analysis

    @property
    def estimand(self) -> Estimand:
        return ESTIMANDS[self.record.spec.estimand]

    @property
    def sample(self) -> Sample:
        if isinstance(self.data, Remains):
            raise DataRemoved()
        return self.data

    @property
    def index(self) -> pd.Index:
        """The labels of the fit's rows."""
        return self.sample.index

    @cached_property
    def coefficient_names(self) -> list[str]:
        return self.about.coefficient_names(self.record.kept, self.estimand)

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.sample.problem, self.record.spec, self.sample.y)

    @cached_property
    def fit(self) -> Fit:
        """The fitted models on the rows; after loading, put together from the record."""
        return self.record.fit_on(self.sample.problem)

    @cached_property
    def standard(self) -> Fit:
        """Standard IPW on the same rows."""
        try:
            return fit_scores(self.fit.problem, self.record.spec.standard())
        except NoSolutionError:
            raise NoStandard(
                "Plain logistic regression has no solution on these data."
            ) from None

    @cached_property
    def yardsticks(self) -> Yardsticks:
        if isinstance(self.data, Remains):
            return self.data.yardsticks
        if self.data.y is None or self.fit.spec.is_standard:
            return Yardsticks()
        try:
            recipe = replace(self.recipe, spec=self.standard.spec)
            outcome, covariance = Outcome(self.data.y), self.record.covariance
            return Yardsticks(infer_effect(self.standard, recipe, covariance, outcome))
        except NoSolutionError as error:
            return Yardsticks(str(error))

    def without_data(self, llf: float) -> Analysis:
        covariance = replace(self.record.covariance, sampling=Sampling())
        record = replace(self.record, covariance=covariance)
        return Analysis(self.about, record, Remains(llf, self.yardsticks))
