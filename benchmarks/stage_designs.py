"""Simulated studies with stages, a dose, mediators, competing causes or a survey design."""

import numpy as np
import pandas as pd
from scipy.special import expit

THREE_PERIODS = [
    "a1 ~ u1 + v1 + w1",
    "a2 ~ u2 + v2 + w2 + a1",
    "a3 ~ u3 + v3 + w3 + a2",
]
#: Always minus never in `three_periods`.
ALWAYS_MINUS_NEVER = 4.875
PANEL = ["a ~ sick + before", "dropout(lost) ~ sick + a"]
DOSE = "dose(dose) ~ x0 + x1 + x2 + x3"


def three_periods(rng, n, is_wrong=False):
    """Each treatment raises a covariate that drives the next treatment and the outcome."""
    state, a, y, columns = np.zeros((n, 3)), np.zeros(n), rng.normal(size=n), {}
    for period in (1, 2, 3):
        state = state / 2 + rng.normal(size=(n, 3)) + np.outer(a, [0.5, 0, 0])
        a = 1.0 * (rng.random(n) < expit(state @ [0.7, -0.4, 0.2] + 0.8 * a - 0.5))
        y += state @ [1.5, 1, 1] + a
        u, v, w = state.T
        if is_wrong:  # only these transforms are seen
            u, v, w = np.exp(u / 2), v / (1 + np.exp(u)) + 10, (u * w / 25 + 0.6) ** 3
        columns |= {f"u{period}": u, f"v{period}": v, f"w{period}": w, f"a{period}": a}
    return pd.DataFrame(columns | {"y": y})


def doses(rng, n, kind):
    """The true curve is `dose_curve`."""
    x, e = rng.normal(size=(n, 4)), rng.normal(size=n)
    m = x @ [0.4, -0.3, 0.2, 0.1]
    dose = {
        "normal": m + e,
        "skewed": np.exp((m + e) / 2),
        "uneven": m + e * np.exp(0.3 * x[:, 0]),
    }[kind]
    y = dose_curve(dose) + x @ [2, 1, 1, 1] + rng.normal(size=n)
    return pd.DataFrame(x, columns=["x0", "x1", "x2", "x3"]).assign(dose=dose, y=y)


def dose_curve(dose):
    return np.sin(dose) + dose / 2


def panel(rng, n, periods=8, forced=None, hazard=-2.9):
    """Sickness drives the treatment, drop-out and death, and the treatment eases it.

    With `forced`, everyone has that treatment and nobody drops out.
    """
    person, sick, before, rows = np.arange(n), rng.normal(size=n), np.zeros(n), []
    for period in range(1, periods + 1):
        m = len(person)
        sick = 0.7 * sick - 0.3 * before + 0.7 * rng.normal(size=m)
        a = 1.0 * (rng.random(m) < expit(0.6 * sick + 4 * before - 2 + 1.7 * (period == 1)))
        lost = rng.random(m) < expit(hazard - 0.4 + 0.6 * sick - 0.3 * a)
        if forced is not None:
            a, lost = np.full(m, float(forced)), np.zeros(m, bool)
        died = ~lost & (rng.random(m) < expit(hazard + 0.7 * sick - 0.4 * a))
        columns = {"id": person, "period": period, "sick": sick, "before": before, "a": a}
        rows.append(pd.DataFrame(columns | {"lost": lost, "died": died}))
        stays = ~(lost | died)
        person, sick, before = person[stays], sick[stays], a[stays]
    return pd.concat(rows, ignore_index=True).assign(first=lambda d: d.period == 1)


def mediated(rng, n):
    """The direct effect is 1, and the indirect one 0.6."""
    x = rng.normal(size=(n, 2))
    a = 1 * (rng.random(n) < expit(x @ [0.6, -0.4]))
    m = 0.6 * a + x @ [0.5, 0.3] + rng.normal(size=n)
    y = a + m + x @ [1, 1] + rng.normal(size=n)
    return pd.DataFrame({"x0": x[:, 0], "x1": x[:, 1], "a": a, "m": m, "y": y})


def competing(rng, n, forced=None, has_entry=False):
    """Two causes and censoring. With `has_entry`, only those who live to enter are seen."""
    x = rng.normal(size=(n, 2))
    a = (
        1 * (rng.random(n) < expit(x @ [0.6, -0.4]))
        if forced is None
        else np.full(n, forced)
    )
    first = rng.exponential(10 * np.exp(0.6 * a - 0.5 * x[:, 0]))
    second = rng.exponential(20 * np.exp(0.3 * x[:, 1]))
    limit = rng.uniform(4, 30, n) if forced is None else np.full(n, np.inf)
    times = np.array([limit, first, second])
    entry = rng.uniform(-2, 4, n).clip(0) * has_entry
    data = pd.DataFrame({"x0": x[:, 0], "x1": x[:, 1], "a": a, "entry": entry})
    data = data.assign(time=times.min(axis=0), cause=times.argmin(axis=0))
    return data[data.time > data.entry]


def survey(rng, n, method):
    """32 strata of two clusters, with replicate weights by Fay's method or the jackknife.

    The effect is 1. Returns the data and `cov_kwds`.
    """
    from scipy.linalg import hadamard

    cluster = np.arange(n) % 64
    x = rng.normal(size=(n, 2)) + 0.3 * rng.normal(size=(64, 2))[cluster]
    a = 1 * (rng.random(n) < expit(x @ [0.6, -0.4]))
    y = a * (1 + 0.5 * rng.normal(size=64)[cluster]) + x @ [1, 1] + rng.normal(size=n)
    weight = rng.uniform(0.5, 2, n)
    if method == "fay":
        signs = hadamard(64)[:, 1 + cluster // 2] * (2 * (cluster % 2) - 1)
        factors, keywords = 1 + 0.5 * signs, {"scale": "fay", "rho": 0.5, "df": 32}
    else:
        factors = (cluster != np.arange(64)[:, None]) * 64 / 63
        keywords = {"scale": "jk1"}
    columns = {f"rw{r}": weight * factor for r, factor in enumerate(factors)}
    data = pd.DataFrame(
        {"x0": x[:, 0], "x1": x[:, 1], "a": a, "y": y, "sw": weight} | columns
    )
    return data, keywords | {"weights": list(columns)}
