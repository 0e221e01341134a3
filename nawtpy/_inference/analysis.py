"""One finished analysis. Effects, diagnostics and reports are functions of it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from .._balance.moments import standardised_differences
from .._balance.omitted_levels import NO_LEVELS, OmittedLevels
from .._caching import cached_property
from .._diagnostics.first_levels import omitted_levels
from .._diagnostics.hidden_notes import hidden_notes
from .._diagnostics.imbalances import Checked
from .._errors import DataRemoved, NoSolutionError
from .._linalg.arrays import Array
from .._linalg.matrix import Matrix
from .._propensity.estimands import Estimand
from .._sample.model_info import ModelInfo
from .._sample.sample import Sample
from .._sample.scope import Scope
from .._variance.survey import SurveyDesign
from .._weights.product import Weights
from .estimates import Estimates
from .record import Record
from .reference_estimates import ReferenceEstimates, measure, standard_fit
from .stacking import Drawn, FittedSample, own_estimates


@dataclass(frozen=True)
class WithoutRows:
    """What is otherwise worked out from the rows, kept once they are gone."""

    llf: float
    reference_estimates: ReferenceEstimates
    scope: Scope | None = None
    #: For a time to an event or a dose, the report that leads the summary.
    lead: Any = None
    hidden: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Analysis:
    info: ModelInfo
    record: Record
    data: Sample | WithoutRows
    untrimmed: Drawn | None = None

    @classmethod
    def of(cls, fitted: FittedSample, record: Record) -> Analysis:
        analysis = cls(fitted.info, record, fitted.sample, fitted.untrimmed)
        vars(analysis)["weighting"] = fitted.weighting
        return analysis

    @property
    def estimand(self) -> Estimand:
        return self.info.estimand

    @property
    def sample(self) -> Sample:
        if isinstance(self.data, WithoutRows):
            raise DataRemoved()
        return self.data

    @property
    def own_matrix(self) -> Matrix | None:
        """The model's columns on the sample's own rows, unless the data were removed."""
        if isinstance(self.data, WithoutRows):
            return None
        return self.data.x.take(slice(self.data.n_own))

    @cached_property
    def coefficient_names(self) -> list[str]:
        if not self.info.stages:
            return self.info.coefficient_names(self.record.kept)
        return [
            f"{stage}: {model}_{column}" if model else f"{stage}: {column}"
            for stage, model, columns in self.record.titles
            for column in columns
        ]

    @property
    def fitted(self) -> FittedSample:
        spec = self.record.spec
        covariance = self.record.covariance
        return FittedSample(
            self.weighting, self.sample, self.info, spec, covariance, self.untrimmed
        )

    @cached_property
    def weighting(self) -> Weights:
        """The fitted models on the rows; after loading, put together from the record."""
        return self.record.fit_on(self.sample.study)

    @cached_property
    def estimates(self) -> Estimates:
        """The coefficients and, if the model has an outcome, its Hajek effect.

        Many stages have hundreds of coefficients, whose covariance a regression never
        needs.
        """
        return self.record.estimates or own_estimates(self.fitted)

    def completed(self) -> Analysis:
        """Return it with the estimates in its record, unless there are none to be had."""
        with suppress(NoSolutionError):
            return replace(self, record=replace(self.record, estimates=self.estimates))
        return self

    @cached_property
    def standard(self) -> Weights:
        """Standard IPW on the same rows."""
        return standard_fit(self.weighting)

    @cached_property
    def omitted(self) -> OmittedLevels:
        """The levels with no column; results saved by 0.3.1 or earlier have none."""
        checked = self.record.imbalances
        n_columns = len(self.info.design_info.columns)
        if checked is not None and checked.shape[1] == n_columns and not self.info.stages:
            return NO_LEVELS
        return omitted_levels(self.info.design_info)

    @cached_property
    def checked(self) -> Checked:
        """The columns whose balance is checked."""
        return (
            Checked.of(self.info)
            if self.info.stages
            else Checked(self.info, [self.omitted])
        )

    @property
    def balance_names(self) -> list[str]:
        """The model's k columns, and then the r levels that have none."""
        return self.checked.names

    @cached_property
    def imbalances(self) -> Array | None:
        """The standardised differences before and after weighting, (2, k + r).

        Files of format 1 lack them, and those saved without data always will.
        """
        if self.record.imbalances is not None or isinstance(self.data, WithoutRows):
            return self.record.imbalances
        return standardised_differences(self.weighting, self.omitted)

    @cached_property
    def reference_estimates(self) -> ReferenceEstimates:
        """Those of the model's own outcome."""
        if isinstance(self.data, WithoutRows):
            return self.data.reference_estimates
        return self.find_reference_estimates("hajek", "difference")

    @cached_property
    def hidden(self) -> tuple[str, ...]:
        """Cautions about steps, squares and products that are left unbalanced."""
        if isinstance(self.data, WithoutRows):
            return self.data.hidden
        dependence = self.record.covariance.dependence
        return tuple(hidden_notes(self.weighting, self.data, self.info, dependence))

    @cached_property
    def scope(self) -> Scope | None:
        """None where a file of 0.3.1 or earlier was saved without its data."""
        if isinstance(self.data, WithoutRows):
            return self.data.scope
        if self.untrimmed is not None:
            return Scope.of(self.untrimmed.sample, self.untrimmed.info)
        return Scope.of(self.data, self.info)

    def find_reference_estimates(self, estimator: str, scale: str) -> ReferenceEstimates:
        return measure(self.fitted, self.checked, lambda: self.standard, estimator, scale)

    def without_data(self, llf: float, lead: Any) -> Analysis:
        covariance = replace(self.record.covariance, survey=SurveyDesign())
        record = replace(
            self.record,
            covariance=covariance,
            imbalances=self.imbalances,
            basis=None,
            cells=(),
            estimates=self.estimates,
        )
        return Analysis(
            self.info,
            record,
            WithoutRows(llf, self.reference_estimates, self.scope, lead, self.hidden),
        )
