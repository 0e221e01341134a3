"""The printed summary of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from .._diagnostics.failures import sure_call
from .._diagnostics.notes import balance_notes, worst
from .._effects.label import EffectLabel
from .._effects.mean_effects import Options, estimate_effects
from .._effects.time_to_event import TimeToEvent
from .._errors import listing, quietly
from .._inference.analysis import Analysis, WithoutRows
from .._inference.estimates import Estimates
from .._inference.record import Record
from .._inference.reference_estimates import ReferenceEstimates
from .._inference.replicate_weights import ReplicatePlan
from .._linalg.ties import first_largest
from .._results.effect import Effect
from .._results.effect_sets import by_arm
from .._results.effects import Effects
from .._results.survival import Survival
from .._results.survival_report import SurvivalReport
from .._sample.mask import reasons
from .._sample.model_info import ModelInfo
from .._tables.inference_rows import coefficient_table
from .._tables.panels import Facts, Imbalances, Panel, Sheet
from .._tables.table import Table, number

# NAWT's standard error is "much the larger" beyond this multiple of standard IPW's.
_MUCH_LARGER = 1.5
_NUMBERS = (11, 11, 9, 7, 11, 11)


def summarize(
    analysis: Analysis,
    names: Sequence[str],
    treatment: str,
    title: str,
    alpha: float,
    estimator: str,
    scale: str,
) -> Summary:
    record = analysis.record
    info = analysis.info
    usual = (estimator, scale) == ("hajek", "difference")
    effect = None
    notes = _cautions(analysis)
    headline = []
    if info.outcome is None and usual:
        reference_estimates = analysis.reference_estimates
        notes += record.estimates.failure_notes
        if (report := survival_report(analysis)) is not None:
            header, rows = report.rows(alpha)
            headline.append(Panel(["Effect", *header], rows, _NUMBERS))
            notes += report.notes
    else:
        options = Options.read(analysis, estimator=estimator, scale=scale)
        (effect_label,), own = estimate_effects(
            analysis, [(None, options)], info.estimand.against()
        )
        if usual:
            reference_estimates = analysis.reference_estimates
        else:
            reference_estimates = analysis.find_reference_estimates(
                effect_label.estimator, effect_label.scale
            )
        effects = by_arm(analysis, effect_label, own)
        standard, crude = (
            by_arm(analysis, effect_label, found) if isinstance(found, Estimates) else None
            for found in (reference_estimates.standard, reference_estimates.crude)
        )
        effect = effects._effects[0]
        others = {"Standard IPW": standard, "Unadjusted": crude}
        headline.append(_headline(effects, others, alpha))
        notes += _comparison(effects, standard, analysis)
        is_alone = len(effects) == 1
        notes += [*effect._cautions(), *effect._remarks()] if is_alone else effects._notes()
    if isinstance(reference_estimates.standard, str):
        notes.append(f"Standard IPW is not shown. {reference_estimates.standard}")

    facts = Facts([], _facts(record, info, treatment, effect), (), title)
    balance = _balance(analysis, reference_estimates)
    sizes = _sizes(record, info)
    learns_features = record.spec.traits.learns_features
    model = (
        _columns(analysis, names)
        if learns_features
        else _coefficients(analysis, names, alpha)
    )
    return Sheet(
        [facts, *headline, model, sizes, balance],
        [facts, *headline, balance, sizes],
        notes
        + _choice_notes(record, info.estimand.name)
        + _model_notes(analysis)
        + [_scale_note(analysis, reference_estimates)],
    )


def survival_report(analysis: Analysis) -> SurvivalReport | None:
    """Return the survival table of the model's outcome, for an event of any cause."""
    if analysis.info.follow_up is None:
        return None
    if isinstance(analysis.data, WithoutRows):
        report: SurvivalReport = analysis.data.survival
        return report
    with quietly():  # its cautions are among its notes
        study, causes = TimeToEvent.of_any_cause(analysis)
        report = Survival((study,))._report()
    if len(causes) < 2:
        return report
    caution = (
        f"The event here is any of the causes {listing(causes)}. For one of them, use "
        f"survival(cause={listing(causes[:1])})."
    )
    return replace(report, cautions=[caution, *report.cautions])


def _headline(effects: Effects, others: dict[str, Effects | None], alpha: float) -> Panel:
    """Return the effects, the arms' means, and the same effects by other weights."""

    def rows(family: Effects, label: str) -> list[list[object]]:
        return [
            [
                label if len(family) == 1 else f"{label}, {arms}",
                *each._table(alpha)[1][0][1:],
            ]
            for (arms,), each in zip(family._words(), family.values(), strict=True)
        ]

    first = effects._effects[0]
    top, shown = first._table(alpha)
    if len(effects) > 1:
        label = replace(first._effect_label, details={}).label(first.estimand)
        shown = rows(effects, label) + effects._arm_rows(alpha)
    for label, other in others.items():
        shown += [] if other is None else rows(other, label)
    return Panel(["Effect", *top], shown, _NUMBERS)


def glance(analysis: Analysis) -> Table:
    """Return the effect, or else the sample sizes, and the cautions. It fits nothing."""
    notes = _cautions(analysis)
    if analysis.info.outcome is None:
        table = _sizes(analysis.record, analysis.info)._table
    else:
        effects = by_arm(
            analysis, EffectLabel(analysis.info.outcome), analysis.record.estimates
        )
        table = effects.summary() if len(effects) > 1 else effects._effects[0].summary()
    return Table._of(table._header, table._rows, [*table._notes, *notes])


def _cautions(analysis: Analysis) -> list[str]:
    record = analysis.record
    imbalances = analysis.imbalances
    if imbalances is None:
        return [*record.notes]
    uneven = balance_notes(record.spec, imbalances[1], analysis.info, analysis.omitted)
    return [*record.notes, *uneven]


def _repeated(analysis: Analysis) -> list[bool]:
    """Mark the models that are an earlier one again, as a pair's two are at alpha 0."""
    sides = [pair.sides for pair in analysis.estimand.pairs]
    record = analysis.record
    is_logistic = record.alpha == 0 and record.spec.method == "score"
    return [is_logistic and own in sides[:i] for i, own in enumerate(sides)]


def _coefficients(analysis: Analysis, names: Sequence[str], alpha: float) -> Panel:
    record = analysis.record
    repeated = _repeated(analysis)
    if repeated == [False, True] and list(names) == analysis.coefficient_names:
        names = [analysis.info.design_info.names[j] for kept in record.kept for j in kept]
    found = record.estimates.pick("coefficient")
    header, rows = coefficient_table(found, "Score model", names, alpha)
    shown = ~np.repeat(repeated, [len(kept) for kept in record.kept])
    return Panel(header, [*compress(rows, shown)], _NUMBERS)


def _columns(analysis: Analysis, names: Sequence[str]) -> Panel:
    """Under a wide method a coefficient means nothing alone, so balance takes its place."""
    assert analysis.imbalances is not None
    is_own = list(names) == analysis.coefficient_names
    rows = [
        [name, *(f"{round(gap, 3) + 0.0:.3f}" for gap in gaps)]
        for name, gaps in zip(
            analysis.info.design_info.names if is_own else names,
            analysis.imbalances.T,
            strict=False,
        )
        if gaps.any()
    ]
    return Panel(["Standardised difference", "unadjusted", "adjusted"], rows, (12, 12))


def _balance(analysis: Analysis, reference_estimates: ReferenceEstimates) -> Panel:
    before, after = (None, None) if analysis.imbalances is None else analysis.imbalances
    stages = {
        "Unadjusted": before,
        "Adjusted": after,
        "Standard IPW": reference_estimates.imbalances,
    }
    rows = []
    for stage, imbalances in stages.items():
        if imbalances is None:
            rows.append([stage, "not available", ""])
        else:
            size, name = worst(imbalances, analysis.balance_names)
            rows.append([stage, name, f"{size:.3f}"])
    return Imbalances(["Worst imbalance", "covariate", "standardised difference"], rows, ())


def _scale_note(analysis: Analysis, reference_estimates: ReferenceEstimates) -> str:
    note = (
        "A standardised difference is a gap in means over the target's sd before "
        "weighting. Here binary columns are divided too; balance() and compare() leave "
        "them raw."
    )
    if analysis.estimand.is_published:
        return note.replace("the target's sd", "the sample's sd")
    if reference_estimates.distances is None or not reference_estimates.distances.any():
        return note
    size, name = worst(reference_estimates.distances[1], analysis.balance_names)
    where = f" ({name!r})" if name else ""
    return (
        f"{note} The largest gap between distribution functions (Kolmogorov-Smirnov) is "
        f"{reference_estimates.distances[0].max():.3f} before weighting and "
        f"{size:.3f} after{where}."
    )


def _facts(
    record: Record, info: ModelInfo, treatment: str, effect: Effect | None
) -> list[list[str]]:
    spec = record.spec
    covariance = record.covariance
    estimand = info.estimand
    is_treated = len(estimand.arms) == estimand.n_own
    target = {"": "", "means": "published means", "rows": f"{info.counts[-1]} rows"}
    method = spec.method
    if spec.method == "gmm":
        method += ", two-step" if spec.twostep else ", continuously updating"
    alpha = "none" if record.alpha is None else f"{record.alpha:g}"
    if isinstance(spec.alpha, str):
        alpha += f" ({spec.alpha})"
    left: dict[str, Any] = {
        "Treatment:" if is_treated else "Missing if:": estimand.n_own > 1 and treatment,
        "Treated level:" if is_treated else "Missing level:": info.treated,
        "Outcome:": info.outcome or ", ".join(info.follow_up or ["none"]),
        "Estimand:": estimand.name,
        "Target:": target[estimand.outside],
        "Estimator:": effect
        and effect.estimator != "hajek"
        and effect._effect_label.estimator_label,
        "Method:": method,
        "Alpha:": "own omega" if spec.omega else alpha,
        "Penalty:": record.penalty and _penalty(record),
        "Trimmed to:": spec.trim and "scores {:g} to {:g}".format(*spec.trim),
        "Truncated at:": spec.truncate and f"quantile {spec.truncate:g}",
        "Score share:": _per_model([m.scratio for m in record.models]),
        "Sample weights:": info.weights,
    }
    tests = record.j_tests()
    right: dict[str, Any] = {
        "No. Observations:": str(info.nobs),
        "Rows dropped:": str(info.n_dropped),
        "Link:": spec.link,
        "Converged:": str(record.converged),
        "Covariance Type:": covariance.kind,
        "Clusters:": covariance.n_clusters and str(covariance.n_clusters),
        "Replicate weights:": isinstance(covariance.plan, ReplicatePlan)
        and str(len(covariance.plan.columns)),
        "Strata:": covariance.n_strata and str(covariance.n_strata),
        "J statistic:": _per_model([test[0] for test in tests]),
        "J df:": " / ".join(str(test[1]) for test in tests),
        "J p-value:": _per_model([test[2] for test in tests]),
    }
    sides = ([[k, v] for k, v in side.items() if v] for side in (left, right))
    return [a + b for a, b in zip_longest(*sides, fillvalue=["", ""])]


def _penalty(record: Record) -> str:
    share = record.spec.l1_ratio
    kind = {0.0: "ridge", 1.0: "lasso"}.get(share, f"l1_ratio {share:g}")
    return f"{record.penalty:.3g} ({kind})"


def _per_model(values: Sequence[float | None]) -> str:
    return " / ".join(f"{value:.3f}" for value in values if value is not None)


def _sizes(record: Record, info: ModelInfo) -> Panel:
    estimand = info.estimand
    sizes = record.effective_sizes(estimand)
    if len(estimand.groups) > 2 or estimand.outside:
        arms = zip(estimand.arms, info.counts, strict=False)
        lines = [[arm.name, count, f"{sizes[arm.name]:.1f}"] for arm, count in arms]
        return Panel(["Sample size", "rows", "effective"], lines, (11, 11))
    counts = [info.nobs] * len(estimand.pairs) + [
        info.counts[a.groups[0]] for a in estimand.arms
    ]
    if record.spec.traits.learns_features:  # its score model is not held to any size
        sizes = {arm.name: sizes[arm.name] for arm in estimand.arms}
        counts = counts[len(estimand.pairs) :]
    header = ["Sample size", *(name.replace("_", ", ") for name in sizes)]
    rows: list[list[Any]] = [
        ["Rows", *counts],
        ["Effective", *(f"{size:.1f}" for size in sizes.values())],
    ]
    return Panel(header, rows, [max(11, len(name) + 2) for name in header[1:]])


def _comparison(
    effects: Effects, standards: Effects | None, analysis: Analysis
) -> list[str]:
    if standards is None:
        return []
    notes = [f"Standard IPW: {note}" for note in standards._estimates.failure_notes]
    with np.errstate(all="ignore"):
        at = int(first_largest(effects._estimates.se / standards._estimates.se))
    ours = effects._estimates.se[at]
    theirs = standards._estimates.se[at]
    standard = standards._effects[at]
    which = "This standard error"
    if len(effects) > 1:
        which = f"The standard error of {effects._words()[at][0]}"
    if not ours > _MUCH_LARGER * theirs > 0:
        return notes
    spec = analysis.record.spec
    if spec.traits.sees_outcome:
        advice = "They balance more than means, and the error includes the likely bias."
    elif spec.traits.learns_features:
        advice = "They balance every curve; method='guided' balances those that matter."
    else:
        advice = f"Try {sure_call(spec, analysis.info)}."
        if spec.alpha and not analysis.info.is_partitioned:
            advice += " See compare() for other values of alpha."
    return notes + [
        f"{which} is {ours / theirs:.1f} times that of standard IPW "
        f"({number(standard.se)}): these weights are much less precise on these data. "
        + advice
    ]


def _choice_notes(record: Record, estimand: str) -> list[str]:
    """Say what was settled from the data, and whether the standard errors allow for it."""
    spec = record.spec
    notes = []
    if record.covariance.kind == "bootstrap":
        after = " Each bootstrap replicate repeats the choice."
    elif record.covariance.kind == "replicates":
        after = " Each replicate repeats the choice."
    else:
        after = " The standard errors ignore the choice."
    if spec.trim is not None:
        notes.append(
            f"Trimming changes the population: the {estimand} is that of the rows "
            f"whose logistic score lies from {spec.trim[0]:g} to {spec.trim[1]:g}.{after}"
        )
        if record.covariance.plan is not None:
            notes[-1] += " Those of an unadjusted effect do not."
    if isinstance(spec.alpha, str):
        grid, skipped = (
            ", ".join(f"{a:g}" for a in v) for v in (spec.alpha_grid, record.skipped)
        )
        passed = f" (no solution at {skipped})" if skipped else ""
        notes.append(
            f"Alpha {record.alpha:g} was chosen from {grid} by the {spec.alpha} rule"
            f"{passed}.{after}"
        )
    if isinstance(spec.penalty, str):
        notes.append(f"The penalty was chosen by the {spec.penalty} rule.{after}")
    if record.penalty and not spec.traits.learns_features:
        notes.append(
            "The penalty shrinks the coefficients, and their intervals do not allow for "
            "that bias."
        )
    return notes


def _model_notes(analysis: Analysis) -> list[str]:
    record = analysis.record
    info = analysis.info
    notes = []
    if record.j_tests() and record.covariance.has_design:
        notes.append(
            "The J test assumes independent rows, so with clusters it has no p-value."
        )
    if info.balance:
        notes.append(f"Balance conditions: {info.balance}.")
    if info.dropped_rows:
        notes.append(f"Rows dropped: {reasons(info.dropped_rows, info.missing_in)}.")
    if info.estimand.is_published:
        notes.append("The target's means are taken as exact, with no sampling error.")
    elif info.estimand.outside:
        notes.append("The target's rows are taken as a sample, and add their own error.")
        if lost := info.target_rows - info.counts[-1]:
            notes[-1] += f" {lost:,} of its {info.target_rows:,} rows are left out."
    if info.dropped_columns:
        notes.append(f"Redundant columns dropped: {listing(info.dropped_columns)}.")
    if any(_repeated(analysis)):
        notes.append("At alpha 0, two arms share one score model, which is shown once.")
    if len(info.estimand.groups) > 2 and not record.spec.traits.learns_features:
        notes.append(
            "Each score model weights one arm to another group, and is fitted to those "
            "two. It gives the odds of the later one in "
            f"{listing(info.estimand.groups, 11)}."
        )
    elif _repeated(analysis) == [False, False] and not record.spec.traits.learns_features:
        notes.append(
            "Each arm has its own score model; both are models of the probability of "
            "treatment. Paired figures are control / treated."
        )
    return notes
