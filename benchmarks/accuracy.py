"""Measures each method's error, coverage, share answered and time, beside DoubleML."""

from __future__ import annotations

import argparse
import importlib.util
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import nawtpy as nawt

from .common import Array, machine, show, simulate
from .designs import DESIGNS, Design, acic_folder

#: Takes the data, the estimand and the rounds of boosting; gives an estimate and limits.
Method = Callable[[pd.DataFrame, str, int], Sequence[float]]
ESTIMANDS = ("ATT", "ATE")


class Effort(NamedTuple):
    samples: int
    #: How many of the samples the boosted methods get.
    boosted: int
    rounds: int
    #: The most rows to keep of a sample.
    rows: int | None


FULL, QUICK = Effort(100, 10, 100, None), Effort(1, 1, 2, 300)


def weighted(
    data: pd.DataFrame, estimand: str, rounds: int, boosted: bool = False, **options: Any
) -> Sequence[float]:
    formula = "treat ~ " + " + ".join(data.columns.drop(["treat", "y"]))
    res = nawt.from_formula(formula, data, outcome="y", estimand=estimand, **options).fit()
    learner = HistGradientBoostingRegressor(max_iter=rounds, random_state=0)
    effect = res.effect(estimator="aipw", learner=learner) if boosted else res.effect()
    return effect.estimate, *effect.conf_int()


def double_ml(data: pd.DataFrame, estimand: str, rounds: int) -> Sequence[float]:
    """DoubleML's interactive model with its defaults, five folds among them."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.model_selection import StratifiedKFold

    numeric = pd.get_dummies(data, drop_first=True, dtype=float)
    model = DoubleMLIRM(
        DoubleMLData(numeric, "y", "treat"),
        HistGradientBoostingRegressor(max_iter=rounds, random_state=0),
        HistGradientBoostingClassifier(max_iter=rounds, random_state=0),
        score={"ATT": "ATTE", "ATE": "ATE"}[estimand],
        draw_sample_splitting=False,
    )
    # Its own folds come from NumPy's global state, so these are the same kind, seeded.
    folds = StratifiedKFold(5, shuffle=True, random_state=0).split(data, data["treat"])
    model.set_sample_splitting(list(folds))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of scores near 0 or 1
        model.fit()
    return model.coef[0], *model.confint().iloc[0]


FAST: dict[str, Method] = {
    "IPW": partial(weighted, alpha=0),
    "alpha 2": weighted,
    **{rule: partial(weighted, alpha=rule) for rule in ("adaptive", "entropy", "balance")},
    **{method: partial(weighted, method=method) for method in ("cb", "kernel")},
}
BOOSTED: dict[str, Method] = {
    "kernel, boosted": partial(weighted, boosted=True, method="kernel"),
    "DoubleML": double_ml,
}


def trial(
    design: Design, methods: dict[str, Method], effort: Effort, rng: np.random.Generator
) -> Array:
    """Return the error, whether it is covered, and seconds, by estimand and method."""
    # `simulate` spawns a seed per sample, and the last of its key is the sample's number.
    seed = rng.bit_generator.seed_seq
    assert isinstance(seed, np.random.SeedSequence)
    case = design.draw(seed.spawn_key[-1], rng).head(effort.rows)
    if "DoubleML" in methods:
        importlib.import_module("doubleml")  # before any clock starts
    found = np.full((len(ESTIMANDS), len(methods), 3), np.nan)
    for estimand, rows in zip(ESTIMANDS, found, strict=True):
        truth = case.truth(estimand)
        for method, row in zip(methods.values(), rows, strict=True):
            start = time.perf_counter()
            try:
                estimate, lower, upper = method(case.data, estimand, effort.rounds)
                row[:2] = (estimate - truth) / case.unit, lower <= truth <= upper
            except nawt.NoSolutionError:
                pass
            row[2] = time.perf_counter() - start
    return found


def _answered(trials: Array) -> Array:
    return trials[np.isfinite(trials[:, 0])]


def _figures(value: float) -> str:
    """Three significant digits, and no more than four decimals."""
    return f"{value:.{int(np.clip(2 - np.floor(np.log10(value + 1e-12)), 0, 4))}f}"


def _over_answered(measure: Callable[[Array], str], trials: Array) -> str:
    kept = _answered(trials)
    if not len(kept):
        return "none"
    return measure(kept) + f" ({_share(trials)})" * (len(kept) < len(trials))


def _share(trials: Array) -> str:
    share = len(_answered(trials)) / len(trials)
    return f"{np.clip(share, 0.01, 0.99) if 0 < share < 1 else share:.0%}"


MEASURES: dict[str, Callable[[Array], str]] = {
    "RMSE": partial(_over_answered, lambda t: _figures(np.sqrt(np.mean(t[:, 0] ** 2)))),
    "coverage of the 95% interval": partial(
        _over_answered, lambda t: f"{t[:, 1].mean():.2f}"
    ),
    "share answered": _share,
    "median time in ms": lambda t: f"{1000 * np.median(t[:, 2]):,.0f}",
}


def report(results: dict[str, list[Array]], methods: Sequence[str]) -> None:
    """`results` has, by design, an array from `simulate` for each group of methods."""
    print(
        "\nEach method has its default interval. RMSE and coverage are over the samples "
        "answered, whose share is in brackets where it is not all. Samples are counted "
        "without / with boosting; the boosted methods get the first ones. Times run from "
        "the data frame to the interval, or to the refusal. An RMSE from m samples has a "
        "relative error of about 1 / sqrt(2 m): 7% for 100, and 22% for 10. A coverage "
        "of 0.95 has an error of 0.02 and 0.07."
    )
    show("Designs", ["design", "data"], [[name, DESIGNS[name].about] for name in results])
    for i, estimand in enumerate(ESTIMANDS):
        for title, measure in MEASURES.items():
            rows = [
                [name, " / ".join(f"{len(group):,}" for group in groups)]
                + [measure(t) for group in groups for t in group[:, i].swapaxes(0, 1)]
                for name, groups in results.items()
            ]
            show(f"{estimand}: {title}", ["design", "samples", *methods], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="few rows and trees, to see that it runs")
    add("--only", nargs="+", choices=DESIGNS, metavar="DESIGN", help=", ".join(DESIGNS))
    add("--samples", type=int, help="samples of each design")
    add("--boosted", type=int, help="how many of them the boosted methods get")
    args = parser.parse_args()
    effort = QUICK if args.quick else FULL
    samples = effort.samples if args.samples is None else args.samples
    few = min(samples, effort.boosted if args.boosted is None else args.boosted)
    if few < 1:
        parser.error("--samples and --boosted must be at least 1")

    names, boosted, peers = list(args.only or DESIGNS), dict(BOOSTED), ["scikit-learn"]
    if "acic" in names and acic_folder() is None:
        print("The causallib package is not installed, so ACIC 2016 is left out.")
        names.remove("acic")
    if importlib.util.find_spec("doubleml") is None:
        print("The DoubleML package is not installed, so its column is left out.")
        del boosted["DoubleML"]
    else:
        peers.append("DoubleML")
    print(", ".join([machine(), *(f"{peer} {version(peer)}" for peer in peers)]))
    if args.quick:
        print(f"Quick run, on {effort.rows} rows at most: the figures mean nothing.")

    results = {}
    for name in names:
        design = DESIGNS[name]
        results[name] = [
            simulate(
                name, partial(trial, design, methods, effort), min(n, design.size or n)
            )
            for methods, n in ((FAST, samples), (boosted, few))
        ]
    report(results, [*FAST, *boosted])


if __name__ == "__main__":
    main()
