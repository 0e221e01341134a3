"""Measures how often the 95% intervals cover, and how often the J test rejects."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import nawtpy as nawt

from .common import KANG_SCHAFER, Array, estimate, machine, show, simulate

Design = Callable[[int, np.random.Generator], pd.DataFrame]


def paper(scenario: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    data = nawt.datasets.make_kang_schafer(n, scenario, rng)
    return data.assign(y=data["y"] - 10 * data["treat"])


def mixed(outcome: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Normal, binary, skewed and uniform covariates, and a correct score model."""
    x1, x2 = rng.standard_normal(n), 1.0 * (rng.random(n) < 0.4)
    x3, x4 = rng.gamma(2, 0.5, n), rng.uniform(-1, 1, n)
    treat = rng.random(n) < expit(-0.8 + 0.7 * x1 + 0.6 * x2 + 0.4 * x3 - 0.3 * x4)
    if outcome == "binary":
        y = 1.0 * (rng.random(n) < expit(-1 + 0.8 * x1 - 0.5 * x2 + 0.4 * x3))
    else:
        y = np.exp(0.5 * x1 + 0.3 * x3 + 0.5 * rng.standard_normal(n))
    return pd.DataFrame({"treat": treat, "y": y, "x1": x1, "x2": x2, "x3": x3, "x4": x4})


#: The effect is zero in each.
DESIGNS: dict[str, Design] = {
    "scenario (a)": partial(paper, "a"),
    "binary outcome": partial(mixed, "binary"),
    "log-normal outcome": partial(mixed, "log-normal"),
    "scenario (b), wrong model": partial(paper, "b"),
}


def intervals(
    design: Design, n: int, estimand: str, nrep: int, rng: np.random.Generator
) -> Any:
    """Return the HC0 and HC3 intervals or, given `nrep`, the bootstrap's."""
    data = design(n, rng)
    fits: list[dict[str, Any]] = [{}, {"cov_type": "HC3"}]
    if nrep:
        fits = [
            {
                "cov_type": "bootstrap",
                "cov_kwds": {"nrep": nrep, "seed": rng, "progress": False},
            }
        ]
    return [estimate(KANG_SCHAFER, data, fit, estimand=estimand)[1:] for fit in fits]


def covered(limits: Array) -> str:
    """A sample with no solution counts as a miss."""
    return f"{np.mean((limits[:, 0] <= 0) & (limits[:, 1] >= 0)):.3f}"


def j_pvalues(estimand: str, n: int, rng: np.random.Generator) -> list[float]:
    data, pvalues = nawt.datasets.make_kang_schafer(n, seed=rng), []
    for twostep in (True, False):
        model = nawt.from_formula(
            KANG_SCHAFER, data, estimand=estimand, method="gmm", twostep=twostep
        )
        try:
            pvalues.append(model.fit().j_test.pvalue)
        except nawt.NoSolutionError:
            pvalues.append(np.nan)
    return pvalues


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="few samples, to see that it runs"
    )
    samples, nrep = (8, 20) if parser.parse_args().quick else (4000, 400)
    print(machine())
    rows = []
    for (name, design), n, estimand in product(
        DESIGNS.items(), (400, 1000), ("ATT", "ATE")
    ):
        key, draw = f"{name} {n} {estimand}", partial(intervals, design, n, estimand)
        hc0, hc3 = simulate(key, partial(draw, 0), samples).swapaxes(0, 1)
        boot = simulate(key, partial(draw, nrep), samples // 8)[:, 0]
        width = np.nanmedian(np.diff(hc3)) / np.nanmedian(np.diff(hc0))
        unsolved = f"{np.isnan(hc3[:, 0]).sum()}, {np.isnan(boot[:, 0]).sum()}"
        rows.append(
            [
                name,
                f"{n:,}",
                estimand,
                covered(hc0),
                covered(hc3),
                f"{width:.2f}",
                covered(boot),
                unsolved,
            ]
        )
    header = [
        "design",
        "n",
        "estimand",
        "HC0",
        "HC3",
        "HC3 / HC0 width",
        "bootstrap",
        "no solution",
    ]
    show(
        f"Coverage over {samples:,} samples ({samples // 8} for the bootstrap)",
        header,
        rows,
    )

    rows = []
    for estimand, n in product(("ATT", "ATEcombined"), (1000, 5000, 20_000)):
        p = simulate(
            f"J test {estimand} {n}", partial(j_pvalues, estimand, n), samples // 2
        )
        rows.append(
            [
                estimand,
                f"{n:,}",
                *(f"{rate:.3f}" for rate in (p < 0.05).mean(axis=0)),
                str(np.isnan(p).sum()),
            ]
        )
    header = ["estimand", "n", "two-step", "continuously updating", "no solution"]
    show(f"J test rejections at 5%, scenario (a), {samples // 2:,} samples", header, rows)


if __name__ == "__main__":
    main()
