"""Times nawtpy beside its peers, in turns within one run."""

from __future__ import annotations

import argparse
import importlib.util
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.treatment.treatment_effects import TreatmentEffect

import nawtpy as nawt

from .common import KANG_SCHAFER, LALONDE, machine, show

Job = Callable[[], Any]
TEN = "treat ~ " + " + ".join(f"x{j}" for j in range(1, 11))


def ten_covariates(n: int) -> pd.DataFrame:
    """Scenario (a) with six more covariates that affect nothing."""
    data = nawt.datasets.make_kang_schafer(n, seed=0).filter(regex="^(treat|y|x)")
    rng = np.random.default_rng(1)
    return data.assign(**{f"x{j}": rng.standard_normal(n) for j in range(5, 11)})


def ours(formula: str, data: pd.DataFrame, **options: Any) -> Job:
    """The whole job: from the formula to the effect's standard error."""
    return lambda: (
        nawt.from_formula(formula, data, outcome="y", **options).fit().effect().se
    )


def logit(formula: str, data: pd.DataFrame) -> Job:
    return lambda: smf.logit(formula, data).fit(disp=0)


def treatment_effect(data: pd.DataFrame) -> Any:
    selection = smf.logit(KANG_SCHAFER, data).fit(disp=0)
    effects = TreatmentEffect(
        smf.ols("y ~ 1", data), data["treat"], results_select=selection
    )
    return effects.ipw(effect_group=1).sd


def seconds(job: Job, calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        job()
    return (time.perf_counter() - start) / calls


def race(
    label: str,
    first: Job,
    second: Job,
    rounds: int,
    calls: tuple[int, int] = (1, 1),
    per: int = 1,
) -> list[str]:
    """Take turns, so that a change in the machine's pace falls on both."""
    first(), second()
    times = np.array(
        [(seconds(first, calls[0]) / per, seconds(second, calls[1])) for _ in range(rounds)]
    )
    low, ratio, high = np.percentile(times[:, 0] / times[:, 1], [25, 50, 75])
    medians = (
        f"{1000 * median:,.{2 if median < 0.1 else 0}f}"
        for median in np.median(times, axis=0)
    )
    return [label, *medians, f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"]


def races(big: pd.DataFrame, huge: pd.DataFrame, rounds: int) -> Iterator[list[str]]:
    small, n = nawt.datasets.make_kang_schafer(1000, seed=0), f"n = {len(big):,}"
    job = ours(KANG_SCHAFER, small)
    yield race(
        "n = 1,000, 4 covariates / logit",
        job,
        logit(KANG_SCHAFER, small),
        10 * rounds,
        (5, 5),
    )
    yield race(f"{n}, 10 covariates / logit", ours(TEN, big), logit(TEN, big), rounds)
    levels = np.random.default_rng(2).choice([f"region {j}" for j in range(20)], len(big))
    text = TEN + " + region", big.assign(region=levels)
    yield race(
        "the same with a 20-level text column / logit", ours(*text), logit(*text), rounds
    )
    yield race(
        f"{n}, alpha 1.3 / alpha 2", ours(TEN, big, alpha=1.3), ours(TEN, big), rounds
    )
    yield race(f"n = {len(huge):,} / {n}", ours(TEN, huge), ours(TEN, big), rounds, (1, 10))
    yield race(
        "n = 1,000 / TreatmentEffect.ipw",
        job,
        partial(treatment_effect, small),
        rounds,
        (5, 1),
    )

    if importlib.util.find_spec("cbps") is None:
        print("The cbps package is not installed, so its rows are left out.")
    else:
        import cbps

        # cbps builds an n by n matrix, so it cannot take the large sample.
        for data in (small, big.iloc[:10_000]):
            peer = partial(cbps.CBPS, KANG_SCHAFER, data, att=1, method="exact")
            yield race(
                f'n = {len(data):,}, method "cb" / cbps',
                ours(KANG_SCHAFER, data, method="cb"),
                peer,
                rounds,
            )

    res = nawt.from_formula(
        LALONDE["linear"], nawt.datasets.load_lalonde(), outcome="re78"
    ).fit()
    t, x = res.model.endog, np.ascontiguousarray(res.model.exog)
    yield race(
        "one LaLonde bootstrap replicate / Logit",
        partial(res.bootstrap, 2000, seed=0, progress=False),
        lambda: sm.Logit(t, x).fit(disp=0),
        rounds,
        (1, 200),
        per=2000,
    )


def peak_memory(label: str, data: pd.DataFrame) -> list[str]:
    tracemalloc.start()
    ours(TEN, data)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    design = len(data) * 11 * 8
    return [label, f"{peak / 1e6:,.0f}", f"{design / 1e6:,.0f}", f"{peak / design:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, to see that it runs"
    )
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", nawt.NAWTWarning)
    print(machine())
    n = 10_000 if quick else 1_000_000
    big, huge = ten_covariates(n), ten_covariates(10 * n)
    header = ["work / compared with", "ms", "other, ms", "ratio", "middle half of ratios"]
    show("Time", header, list(races(big, huge, 1 if quick else 9)))
    # A column far from zero is nearly collinear with the intercept: that costs a copy.
    shifted = huge.assign(x5=2000 + huge["x5"])
    rows = [
        peak_memory("centred covariates", huge),
        peak_memory("with a column like a year", shifted),
    ]
    show(
        f"Peak memory above the frame, n = {len(huge):,}",
        ["", "MB", "design matrix, MB", "ratio"],
        rows,
    )


if __name__ == "__main__":
    main()
