"""From the arguments of a `Survival`'s methods to its estimates, with their checks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._caching import cached_property
from .._diagnostics.notes import other_outcome_note
from .._errors import InputError, warn_all
from .._estimators.comparison import Comparison
from .._estimators.equations import Estimator, Name
from .._estimators.subgroups import Subgroups
from .._estimators.survival.cox import Hazards
from .._estimators.survival.curves import ByHorizon, Cohort, Curve, Points, cohorts
from .._estimators.survival.life_table import FollowUp
from .._estimators.survival.times import is_same
from .._inference.analysis import Analysis
from .._inference.estimates import Estimates
from .._inference.stacking import Drawn, reading_untrimmed
from .._linalg.arrays import Array
from .._sample.further.follow_up import read_follow_up, read_kinds
from .._sample.further.outcome_columns import Levels
from .label import EffectLabel
from .survival_curves import Curves, estimate_curves, medians

_CENSORING = (
    "This assumes that censoring is unrelated to the covariates and to the event, within "
    "each arm."
)
_WEIGHTED_CENSORING = (
    "The weights allow for the drop-out that they model. Any other censoring must be "
    "unrelated to the covariates and to the event, within each arm."
)
_ENTRY = (
    "With late entry, the weights are fitted to those who lived to enter. If the treatment "
    "affects who does, the estimate is biased."
)
# Events among fewer rows at risk than this, before the risk set has grown, decide a curve
# if they take this share off it.
_FEW_AT_RISK = 10
_DECISIVE_FALL = 0.1


@dataclass(frozen=True, eq=False)
class TimeToEvent:
    """An analysis, with the follow-up of its rows."""

    analysis: Analysis
    follow_up: FollowUp
    #: That of the rows before trimming, where replicates need them.
    untrimmed: FollowUp | None
    #: The labels of the columns, and of the cause.
    time: str
    event: str
    cause: str | None = None
    entry: str | None = None

    @classmethod
    def read(
        cls, analysis: Analysis, time: Any, event: Any, cause: Any = None, entry: Any = None
    ) -> TimeToEvent:
        if analysis.info.has_dose:
            analysis.info.refuse_stages(
                "survival", "Cut the dose into bands, or use regress()."
            )
        follow_up, labels = read_follow_up(analysis.sample, time, event, cause, entry)
        untrimmed = None
        if analysis.untrimmed is not None and analysis.record.covariance.plan is not None:
            with reading_untrimmed():
                whole = analysis.untrimmed.sample
                untrimmed = read_follow_up(whole, time, event, cause, entry)[0]
        study = cls(analysis, follow_up, untrimmed, *labels)
        n_arms = len(analysis.estimand.arms)
        lacking = list(study.eventless.values())
        if n_arms - len(lacking) < min(n_arms, 2):
            raise InputError(
                f"{lacking[0]} Check that 1 marks the event, or use a longer follow-up or "
                "a broader event."
            )
        warn_all(study.cautions)
        return study

    @classmethod
    def of_any_cause(cls, analysis: Analysis) -> tuple[TimeToEvent, list[Any]]:
        """Return that of the model's outcome with its causes merged, and those causes."""
        request = analysis.sample.request
        assert request.outcome is not None and request.event is not None
        sample = (analysis.untrimmed or analysis).sample
        events = request.source[request.event.columns[0]]
        kinds, causes, _ = read_kinds(sample, events, sample.is_followed)
        if causes == [1] or causes == []:
            return cls.read(analysis, None, None), causes
        any_event = np.zeros(len(request.source))
        any_event[sample.rows] = kinds[: sample.n_own] >= 0
        study = cls.read(analysis, request.source[request.outcome.columns[0]], any_event)
        name = request.event.label + (" (any cause)" if causes[1:] else f" = {causes[0]}")
        return replace(study, time=request.outcome.label, event=name), sorted(
            causes, key=str
        )

    @property
    def event_name(self) -> str:
        return self.event if self.cause is None else f"{self.event} = {self.cause}"

    @property
    def assumption(self) -> str:
        censoring = _WEIGHTED_CENSORING if self.analysis.info.has_dropout else _CENSORING
        has_entry = self.entry is not None and self.analysis.info.panel is None
        return f"{censoring} {_ENTRY}" if has_entry else censoring

    @cached_property
    def cohorts(self) -> list[Cohort]:
        """Each arm's rows."""
        return self._cohorts(Subgroups())

    def _cohorts(self, subgroups: Subgroups) -> list[Cohort]:
        weighting = self.analysis.weighting
        return [
            cohort
            for arm in weighting.followed_arms
            for cohort in cohorts(weighting, arm, self.follow_up, subgroups)
        ]

    def _within(self, levels: Levels | None) -> list[Cohort]:
        if levels is None:
            return self.cohorts
        return self._cohorts(levels.on(self.analysis.sample))

    @cached_property
    def eventless(self) -> dict[int, str]:
        """What to say of each arm that has no event, by its position."""
        chunk = self.analysis.weighting.on()
        return {
            at: f"The {arm.name} rows have no event in {self.event_name!r}, so their risk "
            "has no standard error and their hazard ratio no estimate."
            for at, arm in enumerate(self.analysis.weighting.followed_arms)
            if not self.follow_up.event @ chunk.members(arm)
        }

    @cached_property
    def cautions(self) -> list[str]:
        notes = [*self.eventless.values(), *filter(None, [self._other_outcome_note])]
        info = self.analysis.info
        if info.panel is None and (lost := sum(stage.n_lost for stage in info.stages)):
            notes.append(
                f"The {lost:,} rows that drop out count for nothing here, not even for the "
                "time before they left. If they were lost during follow-up, give a row for "
                "each person and period, and panel=('id', 'period')."
            )
        for cohort in self.cohorts if self.follow_up.entry is not None else ():
            counts = cohort.follow_up.table(np.ones(len(cohort.rows)))
            is_thin = counts.at_risk < _FEW_AT_RISK
            is_thin[int(counts.at_risk.argmax()) :] = False
            fall = 1 - np.prod(1 - counts.hazard[is_thin])
            if fall >= _DECISIVE_FALL:
                until = cohort.follow_up.grid.times[is_thin & (counts.hazard > 0)][-1]
                notes.append(
                    f"Up to the time {until:g}, fewer than {_FEW_AT_RISK} "
                    f"{cohort.arm.name} rows are at risk, and their events take {fall:.0%} "
                    "off the whole curve. Start it later: keep the rows followed beyond a "
                    "later time with subset=, and raise their entry to that time."
                )
        return notes

    @property
    def _other_outcome_note(self) -> str:
        info = self.analysis.info
        event = self.event.removesuffix(" (any cause)").partition(" = ")[0]
        if event == info.outcome or (self.time, event) == info.follow_up:
            return ""
        refit = repr((self.time, event))
        return other_outcome_note(self.analysis.record.spec, info, event, refit)

    def last_times(self) -> list[Array]:
        """Return when each arm's rows leave it; in a panel, when its persons do."""
        persons = self.analysis.sample.persons
        if persons is None:
            return [cohort.follow_up.time for cohort in self.cohorts]
        times = []
        for cohort in self.cohorts:
            latest = np.zeros(persons.max() + 1)
            np.maximum.at(latest, persons[cohort.rows], cohort.follow_up.time)
            times.append(latest[latest > 0])
        return times

    def lacking_events(self, contrast: int) -> list[str]:
        arms = self.analysis.estimand.contrasts[contrast]
        return [self.eventless[arm] for arm in arms if arm in self.eventless]

    def _reader(
        self, estimator: Callable[[FollowUp, Subgroups], Any], levels: Levels | None
    ) -> Callable[[Drawn], Any]:
        def reader(drawn: Drawn) -> Any:
            data = self.follow_up
            if self.untrimmed is not None and drawn is self.analysis.untrimmed:
                data = self.untrimmed
            return estimator(
                data, Subgroups() if levels is None else levels.on(drawn.sample)
            )

        return reader

    def _compare(
        self,
        measures: Callable[[FollowUp, Subgroups], Sequence[Estimator]],
        scale: str,
        contrasts: tuple[int, ...],
        levels: Levels | None,
    ) -> Estimates:
        def comparison(data: FollowUp, subgroups: Subgroups) -> Comparison:
            return Comparison(tuple(measures(data, subgroups)), scale, contrasts)

        estimates = self.analysis.fitted.compare(self._reader(comparison, levels))
        warn_all(estimates.failure_notes)
        return estimates

    def _label(self, outcome: str, measure: str, detail: str, **more: Any) -> EffectLabel:
        estimator = "Kaplan-Meier" if self.cause is None else "Aalen-Johansen"
        details = {"survival": detail}
        time = self.time if self.entry is None else f"{self.time} (entry {self.entry})"
        label = EffectLabel(outcome, estimator, measure=measure, details=details, time=time)
        return replace(label, assumption=self.assumption, **more)

    def by_horizon(
        self,
        horizons: Sequence[float],
        is_area: bool,
        scale: str,
        contrasts: tuple[int, ...],
        levels: Levels | None,
    ) -> tuple[list[EffectLabel], Estimates]:
        """Estimate the risk by each of some times, or else the area up to each."""
        estimand = self.analysis.estimand
        if scale != "difference" and not estimand.is_contrast:
            raise InputError(f"scale={scale!r} compares two arms, and there is just one.")
        names = {
            estimand.arms[arm].name for at in contrasts for arm in estimand.contrasts[at]
        }
        used = [cohort for cohort in self._within(levels) if cohort.arm.name in names]
        labels = []
        for t in horizons:
            if_exact = "No row has the event by then, so the data give no interval."
            if self._check_horizon(t, used, levels):
                if_exact = (
                    "Every row of an arm has the event by then, so there is no interval."
                )
            words = self.event_name, "Risk", f"risk by {t:g}"
            ends: tuple[float, float] = 1.0, 0.0
            if is_area and self.cause is None:
                words = (
                    f"{self.time} without {self.event}",
                    "Mean",
                    f"restricted mean to {t:g}",
                )
                ends = 0.0, t
            elif is_area:
                outcome = f"{self.time} lost to {self.event_name}"
                words = outcome, "Mean time lost", f"mean time lost by {t:g}"
                ends = t, 0.0
            labels.append(self._label(*words, scale=scale, if_exact=if_exact, ends=ends))

        def measures(data: FollowUp, subgroups: Subgroups) -> list[Estimator]:
            return [ByHorizon(data, t, is_area, subgroups) for t in horizons]

        return labels, self._compare(measures, scale, contrasts, levels)

    def _check_horizon(self, t: float, used: list[Cohort], levels: Levels | None) -> bool:
        """Refuse a time at which a curve is unknown, and say whether any is 0 by then.

        A curve is known up to its last follow-up, and for ever once nobody is left.
        """
        has_ended = False
        for cohort in sorted(used, key=lambda each: each.follow_up.grid.times[-1]):
            data = cohort.follow_up
            end = data.grid.times[-1]
            if t < end and not is_same(end, t):
                break
            is_zero = data.table(np.ones(len(cohort.rows))).survival[-1] == 0
            has_ended |= bool(is_zero)
            if not (is_zero or is_same(end, t)):
                where = ""
                if levels is not None:
                    where = f" where {levels.name} = {levels.labels[cohort.part]}"
                raise InputError(
                    f"t={t:g} is beyond the {cohort.arm.name} rows' last follow-up{where}, "
                    f"so their curve is not known there. Give at most {end:.10g}, in the "
                    f"units of {self.time!r}."
                )
        return has_ended

    def hazard_ratios(
        self, ties: str, contrasts: tuple[int, ...], levels: Levels | None
    ) -> tuple[list[EffectLabel], Estimates]:
        if not self.analysis.estimand.is_contrast:
            raise InputError(
                "A hazard ratio compares two arms, and there is just one. Use risk() or "
                "restricted_mean()."
            )
        for contrast in contrasts:
            for note in self.lacking_events(contrast):
                raise InputError(f"{note} Use risk(), or compare other arms with arms=.")
        detail = "hazard ratio" if self.cause is None else "cause-specific hazard ratio"
        label = self._label(self.event_name, "", detail, estimator="Cox", scale="ratio")
        if ties != "breslow":
            label = replace(label, details=label.details | {"ties": "Efron's ties"})
        every = range(len(self.analysis.estimand.arms))
        arms = tuple(arm for arm in every if arm not in self.eventless)

        def measures(data: FollowUp, subgroups: Subgroups) -> list[Estimator]:
            return [Hazards(data, arms, ties, subgroups)]

        return [label], self._compare(measures, "ratio", contrasts, levels)

    @cached_property
    def curves(self) -> Curves:
        return self._curves(None)

    def _curves(self, levels: Levels | None) -> Curves:
        chunk = self.analysis.weighting.on()
        curves = [Curve(each, chunk.full_weight(each.arm)) for each in self._within(levels)]

        def infer(times: tuple[tuple[float, ...], ...]) -> Estimates:
            reader = self._reader(lambda data, by: Points(data, by, times, curves), levels)
            return self.analysis.fitted.infer(reader)

        is_panel = self.analysis.info.panel is not None
        return estimate_curves(curves, len(self.follow_up.time), infer, is_panel)

    def medians(
        self, contrasts: tuple[int, ...], levels: Levels | None
    ) -> tuple[list[EffectLabel], Estimates, Curves]:
        """The curves come by arm, and within an arm by subgroup."""
        estimand = self.analysis.estimand
        curves = self.curves if levels is None else self._curves(levels)
        parts = range(1 if levels is None else len(levels.labels))
        names = [Name("mean", arm.name, part) for arm in estimand.arms for part in parts]
        effects = {
            Name("effect", at, part): tuple(
                arm * len(parts) + part for arm in estimand.contrasts[at]
            )
            for part in parts
            for at in contrasts
        }
        label = self._label(
            f"{self.time} to {self.event_name}",
            "Median",
            "median",
            if_no_error="A median is not reached: under half of an arm have the event "
            "within its follow-up. Use risk() or restricted_mean().",
        )
        return [label], medians(curves, names, effects), curves
