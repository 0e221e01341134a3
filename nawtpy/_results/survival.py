"""The comparison of times to an event, as `NAWTResults.survival` returns it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arguments import choice, in_range
from .._caching import cached_property
from .._effects.label import EffectLabel
from .._effects.mean_effects import read_contrast
from .._effects.time_to_event import curve_table, read_follow_up, with_bands
from .._errors import InputError, capitalised, counted, warn, warn_all
from .._estimators.comparison import SCALES, Comparison
from .._estimators.equations import Estimator
from .._estimators.survival.cox import Hazards
from .._estimators.survival.curves import ByHorizon, FollowUp
from .._estimators.survival.times import is_same
from .._inference.analysis import Analysis
from .._inference.stacking import Drawn, reading_untrimmed
from .._linalg.arrays import Array
from .._pickling import Portable
from .._plots.survival_plot import plot_curves, round_times
from .._tables.table import Table
from .._weights.arms import arm_weights
from .effect import Effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CENSORING = (
    "This assumes that censoring is unrelated to the covariates and to the event, within "
    "each arm."
)


@dataclass(frozen=True, repr=False, eq=False)
class Survival(Portable):
    """Weighted Kaplan-Meier curves, and three ways to compare them.

    Every standard error allows for the estimated weights, under the fit's covariance
    type. Within an arm, censoring must be unrelated to the covariates and to the event.

    Examples
    --------
    >>> data = nawt.datasets.load_nhefs()
    >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
    >>> survival = res.survival(data["yrdth"].fillna(92) - 82, "death")
    >>> survival.curves.loc["treated", "survival"].round(2).tolist()[:3]
    [0.98, 0.96, 0.92]
    """

    _analysis: Analysis
    _follow_up: FollowUp
    #: That of the rows before trimming, where the bootstrap needs them.
    _untrimmed: FollowUp | None
    _time: str
    _event: str

    @classmethod
    def _of(cls, analysis: Analysis, time: Any, event: Any) -> Survival:
        (data, *labels) = read_follow_up(analysis.sample, time, event)
        whole = None
        if analysis.untrimmed is not None and analysis.record.covariance.plan is not None:
            with reading_untrimmed():
                whole = read_follow_up(analysis.untrimmed.sample, time, event)[0]
        survival = cls(analysis, data, whole, *labels)
        n_arms = len(analysis.estimand.arms)
        lacking = list(survival._eventless.values())
        if n_arms - len(lacking) < min(n_arms, 2):
            raise InputError(
                f"{lacking[0]} Check that 1 marks the event, or use a longer follow-up or "
                "a broader event."
            )
        warn_all(lacking)
        return survival

    @cached_property
    def _eventless(self) -> dict[int, str]:
        """What to say of each arm that has no event, by its position."""
        return {
            place: f"The {arm.name} rows have no event in {self._event!r}, so their risk "
            "has no standard error and their hazard ratio no estimate."
            for place, arm in enumerate(self._analysis.estimand.arms)
            if not self._follow_up.event @ self._members[place]
        }

    def _lacking_events(self, contrast: int) -> list[str]:
        arms = self._analysis.estimand.contrasts[contrast]
        return [self._eventless[arm] for arm in arms if arm in self._eventless]

    @cached_property
    def _members(self) -> Array:
        return arm_weights(self._analysis.weighting) > 0

    @cached_property
    def _ends(self) -> list[float]:
        """Each arm's last follow-up."""
        return (self._members * self._follow_up.time).max(axis=1).tolist()

    def _reaches_zero(self, arm: int) -> bool:
        """Whether all who are left at an arm's last follow-up have the event then."""
        is_last = self._members[arm] & (self._follow_up.time == self._ends[arm])
        return bool(self._follow_up.event[is_last].all())

    def _check_horizon(self, t: float, arms: set[int]) -> None:
        """A curve is known up to its last follow-up, and for ever once it is 0."""
        for arm in sorted(arms, key=self._ends.__getitem__):
            end = self._ends[arm]
            if t > end and not is_same(end, t) and not self._reaches_zero(arm):
                raise InputError(
                    f"t={t:g} is beyond the {self._analysis.estimand.arms[arm].name} rows' "
                    "last follow-up, so their curve is not known there. Give at most "
                    f"{end:.10g}, in the units of {self._time!r}."
                )

    def _reader(self, estimator: Callable[[FollowUp], Any]) -> Callable[[Drawn], Any]:
        def reader(drawn: Drawn) -> Any:
            is_whole = self._untrimmed is not None and drawn is self._analysis.untrimmed
            return estimator(self._untrimmed if is_whole else self._follow_up)  # type: ignore[arg-type]

        return reader

    def _effects(
        self,
        effect_label: EffectLabel,
        measure: Callable[[FollowUp], Estimator],
        contrasts: tuple[int, ...],
    ) -> list[Effect]:
        analysis = self._analysis
        reader = self._reader(
            lambda data: Comparison((measure(data),), effect_label.scale, contrasts)
        )
        found = analysis.fitted.compare(reader)
        warn_all(found.failure_notes)
        effects = [Effect._of(analysis, effect_label, found, 0, own) for own in contrasts]
        if effect_label.if_exact and any(effect.se == 0 for effect in effects):
            warn(effect_label.if_exact)
        return effects

    def _by_horizon(
        self, t: Any, is_area: bool, scale: str, contrasts: tuple[int, ...]
    ) -> list[Effect]:
        estimand = self._analysis.estimand
        scale = choice(scale, "scale", SCALES)
        t = in_range(
            t, "t", np.nextafter(0, 1), np.inf, f"a positive time in {self._time!r}"
        )
        arms = {arm for contrast in contrasts for arm in estimand.contrasts[contrast]}
        self._check_horizon(t, arms)
        if scale != "difference" and not estimand.is_contrast:
            raise InputError(f"scale={scale!r} compares two arms, and there is just one.")
        measure, detail = ("Mean", "restricted mean to") if is_area else ("Risk", "risk by")
        if_exact = "No row has the event by then, so the data give no interval."
        if any(self._ends[arm] <= t and self._reaches_zero(arm) for arm in arms):
            if_exact = "Every row of an arm has the event by then, so there is no interval."
        effect_label = EffectLabel(
            f"{self._time} without {self._event}" if is_area else self._event,
            "Kaplan-Meier",
            scale,
            measure,
            {"survival": f"{detail} {t:g}"},
            if_exact=if_exact,
            assumption=_CENSORING,
            time=self._time,
            ends=(0.0, t) if is_area else (1.0, 0.0),
        )
        return self._effects(
            effect_label, lambda data: ByHorizon(data, t, is_area), contrasts
        )

    def _hazard_ratios(self, contrasts: tuple[int, ...]) -> list[Effect]:
        if not self._analysis.estimand.is_contrast:
            raise InputError(
                "A hazard ratio compares two arms, and there is just one. Use risk() or "
                "restricted_mean()."
            )
        for contrast in contrasts:
            for note in self._lacking_events(contrast):
                raise InputError(f"{note} Use risk(), or compare other arms with arms=.")
        details = {"survival": "hazard ratio"}
        effect_label = EffectLabel(
            self._event, "Cox", "ratio", "", details, assumption=_CENSORING, time=self._time
        )
        arms = tuple(arm for arm in range(len(self._ends)) if arm not in self._eventless)
        return self._effects(effect_label, lambda data: Hazards(data, arms), contrasts)

    def _contrast(self, arms: Any) -> tuple[int]:
        return (read_contrast(self._analysis.info, arms, "summary()"),)

    def risk(
        self, t: float, scale: str = "difference", *, arms: tuple[Any, Any] | None = None
    ) -> Effect:
        """Compare the arms' risks of the event by the time t.

        `scale` and `arms` are as in `NAWTResults.effect`.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs()
        >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
        >>> survival = res.survival(data["yrdth"].fillna(92) - 82, "death")
        >>> difference, ratio = survival.risk(5), survival.risk(5, "ratio")
        """
        return self._by_horizon(t, False, scale, self._contrast(arms))[0]

    def restricted_mean(self, t: float, *, arms: tuple[Any, Any] | None = None) -> Effect:
        """Compare the mean times without the event up to t: the areas under the curves.

        References
        ----------
        Royston and Parmar (2013), "Restricted Mean Survival Time", BMC Medical Research
        Methodology 13.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs()
        >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
        >>> survival = res.survival(data["yrdth"].fillna(92) - 82, "death")
        >>> years_gained = survival.restricted_mean(10).estimate
        """
        return self._by_horizon(t, True, "difference", self._contrast(arms))[0]

    def hazard_ratio(self, *, arms: tuple[Any, Any] | None = None) -> Effect:
        """Return the ratio from a weighted Cox model of the arm alone, with Breslow's ties.

        With several arms, one model holds them all.

        References
        ----------
        Cox (1972), "Regression Models and Life-Tables", Journal of the Royal
        Statistical Society B 34.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs()
        >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
        >>> survival = res.survival(data["yrdth"].fillna(92) - 82, "death")
        >>> lower, upper = survival.hazard_ratio().conf_int()
        """
        return self._hazard_ratios(self._contrast(arms))[0]

    @cached_property
    def _curves(self) -> pd.DataFrame:
        return curve_table(self._analysis.fitted, self._follow_up, self._reader)

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's `survival` at each of its times, with its `se` and 95% limits.

        The limits, `lower` and `upper`, are pointwise and formed on the log-log scale.
        `at_risk`, `events` and `censored` count rows, without their weights.
        """
        return with_bands(self._curves, 0.05)

    def summary(self, t: float | None = None, alpha: float = 0.05) -> Table:
        """Return a table of the hazard ratio, and of the risk and the restricted mean by t.

        By default t is the last round time at which each arm has a tenth of its rows at
        risk. With several arms, each is compared with the first.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs()
        >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
        >>> survival = res.survival(data["yrdth"].fillna(92) - 82, "death")
        >>> latex = survival.summary(t=5).as_latex()
        """
        estimand = self._analysis.estimand
        data = self._follow_up
        if t is None:
            reach = min(np.quantile(data.time[rows], 0.9) for rows in self._members)
            t = float(round_times(reach or min(self._ends))[-1])
        contrasts = estimand.against()
        rows = []
        notes = list(self._eventless.values())
        finite = tuple(each for each in contrasts if not self._lacking_events(each))
        families = [self._hazard_ratios(finite)] if estimand.is_contrast and finite else []
        for is_area in (False, True):
            families.append(self._by_horizon(t, is_area, "difference", contrasts))
        for effects in families:
            means: dict[str | int, list[object]] = {}
            for effect in effects:
                header, (first, *_) = effect._table(alpha)
                details = effect._effect_label.details
                label = ", ".join(details[k] for k in ("survival", "arms") if k in details)
                rows.append([capitalised(label), *first[1:]])
                if estimand.is_contrast:
                    means |= dict(reversed(effect._arm_rows(alpha).items()))
                notes += effect._cautions() + effect._own.failure_notes
            rows += [[f"in {arm}", *row[1:]] for arm, row in means.items()]
        events = ", ".join(
            f"{data.event @ own:,.0f} of {own.sum():,} {arm.name}"
            for arm, own in zip(estimand.arms, self._members, strict=True)
        )
        title = (
            f"{effect._population} on the time to {self._event}, in {self._time}. Events: "
            f"{events}. The {effect.cov_type} standard errors allow for the estimated "
            "weights. The restricted mean is the mean time without the event."
        )
        if estimand.is_contrast:
            title += (
                " Risks and means are compared by their difference. The hazard ratio's "
                "test and interval are formed on the log scale."
            )
        info = self._analysis.info
        if info.n_dropped:
            why = ", ".join(f"{n:,} {why}" for why, n in info.dropped_rows.items() if n)
            title += (
                f" {counted(info.nobs, 'row')} used, {info.n_dropped:,} dropped: {why}."
            )
        notes = [title, *dict.fromkeys(notes + effect._remarks(is_alone=False))]
        return Table._of(["", *header], rows, notes)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the curves with their bands, and the numbers of rows at risk beneath.

        Examples
        --------
        >>> data = nawt.datasets.load_nhefs()
        >>> res = nawt.from_formula("qsmk ~ age + sex", data).fit()
        >>> survival = res.survival(data["yrdth"].fillna(92) - 82, "death")
        >>> figure = survival.plot()
        """
        curves = with_bands(self._curves, alpha)
        return plot_curves(curves, self._time, f"Share without {self._event}", ax)

    def __repr__(self) -> str:
        events = int(self._follow_up.event @ self._members.any(axis=0))
        return f"<Survival: {events:,} events in {self._event!r}; see summary() and plot()>"
