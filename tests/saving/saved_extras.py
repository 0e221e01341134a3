"""What `format_2_extras.pickle` holds, and the numbers that each entry must give.

The file was written once, by running this script on the package of commit ae839a0.
"""

import pickle
import warnings

import numpy as np
from sklearn.linear_model import LinearRegression
from support import DATA, MILD, fit, make_people

import nawtpy as nawt

PATH = DATA / "format_2_extras.pickle"


def fits(data):
    # Everyone in the reference level is treated, so trimming removes it whole.
    lone = data.assign(treat=data.treat | (data.region == "east"))
    # Nobody there is treated, which the ATT can bear.
    empty = data.assign(treat=data.treat * (data.region != "east"))
    resampled = "bootstrap", {"nrep": 12, "seed": 0}
    found = {
        "trimmed": fit(MILD, data, "HC3", alpha=1, trim=0.25, sample_weights="sw"),
        "trimmed, spline and clusters": fit(
            "treat ~ bs(age, df=4) + educ",
            data,
            "cluster",
            {"groups": "site"},
            alpha=0,
            trim=0.25,
        ),
        "trimmed, reference level lost": fit(
            "treat ~ age + region", lone, alpha=0, trim=0.1
        ),
        "trimmed, bootstrap": fit(MILD, data, *resampled, alpha=0, trim=0.25),
        "trimmed, no data": fit("treat ~ ns(age, 2) + region", lone, alpha=0, trim=0.1),
        "ATE": fit(MILD, data, estimand="ATE", alpha=1),
        "AO": fit(
            MILD, data.assign(y=data.y.where(data.treat == 0)), estimand="AO", alpha=1
        ),
        "separated": fit("treat ~ age + region", empty, alpha=0),
        "kernel, no data": fit(MILD, data[:50], method="kernel"),
    }
    for name in ("trimmed, no data", "kernel, no data"):
        found[name].remove_data()
    return found


def contents():
    data = make_people(120).assign(site=lambda d: d.index % 15, sw=lambda d: 1 + d.married)
    results = fits(data)
    ate = results["ATE"]
    others = [
        fit(MILD, data.assign(y=data.y + k * data.married), alpha=1) for k in range(3)
    ]
    return results | {
        "unfitted": nawt.from_formula(MILD, data, outcome="y", alpha=1, trim=0.25),
        "learner": ate.effect(estimator="aipw", learner=LinearRegression()),
        "quantile": ate.effect(quantile=0.4),
        "ratio": ate.effect(scale="ratio"),
        "pooled": nawt.pool([res.effect() for res in others]),
        "effect of a trimmed fit": results["trimmed"].effect(),
        "effect in a subgroup": ate.effect_by("married")[1],
    }


def numbers(saved):
    """Return what a model, its results or an effect gives, by name."""
    if isinstance(saved, nawt.NAWT):
        found = numbers(saved.fit())
    elif isinstance(saved, nawt.Effect):
        found = {
            "effect": [saved.estimate, saved.se, saved.df, *saved.conf_int()],
            "means": saved.means,
            "cov": saved.cov,
        }
    else:
        found = numbers(saved.effect()) | {
            "coefficients": [saved.params, saved.bse],
            "sizes": [saved.nobs, *saved.effective_n],
            "llf": saved.llf,
        }
        if saved.model.method != "kernel":  # its scores need the rows that were removed
            found["predictions"] = saved.predict(make_people(12, seed=1))
        if saved.model.exog is not None:
            found |= _from_rows(saved)
    return {name: np.ravel(np.asarray(x, float)).tolist() for name, x in found.items()}


def _from_rows(res):
    other = res.effect("income", estimator="aipw")
    return {
        "rows": res.weights.index,
        "weights": res.weights,
        "scores": res.ps,
        "another outcome": [other.estimate, other.se],
        "balance": res.balance("married").diff_adjusted,
        "regression": res.regress("income ~ married").conf_int(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    entries = {name: (saved, numbers(saved)) for name, saved in contents().items()}
    with PATH.open("xb") as file:
        pickle.dump(entries, file, protocol=4)
