"""The defaults of a model with stages, a dose or a panel, and what it refuses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._arguments import refuse_clashes
from .._propensity.spec import Spec
from .._propensity.stage_data import DOSE, DROPOUT, TREATMENT
from .._sample.request import DataOptions
from .._sample.stages.formulas import check_order
from .options import read_options


def read_stage_options(
    options: dict[str, Any], kinds: Sequence[str]
) -> tuple[Spec, DataOptions]:
    given = {name: value for name, value in options.items() if value is not None}
    is_panel = "panel" in given
    is_dose = DOSE in kinds
    check_order(kinds, is_panel)
    has_one_treatment = kinds.count(TREATMENT) == 1 and not is_panel
    has_power = "alpha" in given or "omega" in given
    usual = "ATE" if is_dose or TREATMENT in kinds else "AO"
    whose = "a panel" if is_panel else "a dose" if is_dose else "these stages"
    refuse_clashes(
        (
            is_panel
            and not (isinstance(given["panel"], tuple | list) and len(given["panel"]) == 2),
            "panel must name the person and the period, as in panel=('id', 'period').",
        ),
        (
            "target" in given and not (has_one_treatment and kinds[0] != DROPOUT),
            f"target does not apply to {whose}. It takes one treatment of arms, and then "
            "any dropout(). To stand for another population, use sample_weights=.",
        ),
        (
            "trim" in given,
            f"trim does not apply to {whose}. To limit the weights use truncate=0.99, or "
            "narrow the population with subset=.",
        ),
    )

    defaults: dict[str, Any] = {} if has_one_treatment else {"estimand": usual}
    if not has_power and not is_panel:
        defaults["method"] = "cb"
    is_score = str((defaults | given).get("method", "score")).lower() == "score"
    if is_score and not has_power and (is_panel or is_dose):
        defaults["alpha"] = 0
    spec, data = read_options(options | defaults | given)
    if spec.method == "cb" and "penalty" not in given:
        spec = replace(spec, penalty=None)

    methods = ["score"] if is_panel else ["score", "cb"]
    if TREATMENT == kinds[0] and has_one_treatment:
        methods += ["guided", "kernel"]
    refuse_clashes(
        (
            not has_one_treatment and spec.estimand != usual,
            f"estimand={spec.estimand!r} does not apply to {whose}, whose estimand is the "
            f"{usual}. Leave it out; subset= narrows the population.",
        ),
        (
            spec.method not in methods,
            f"method={spec.method!r} does not apply to {whose}. Leave it out, or give an "
            "alpha, such as alpha=0 for the textbook's weights.",
        ),
        (
            is_dose
            and is_score
            and (spec.alpha != 0 or spec.is_penalised or spec.link != "logit"),
            "A dose takes alpha=0, for normal densities, with no omega, penalty or link; "
            "or no alpha, for covariate balance.",
        ),
        (
            is_panel and spec.alpha == "adaptive",
            "alpha='adaptive' does not apply to a panel. Give a number, or 'entropy'.",
        ),
    )
    return spec, data
