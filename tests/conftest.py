from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import nawtpy as nawt

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def ks():
    return pd.read_csv(Path(__file__).parent / "data" / "kang_schafer.csv")


@pytest.fixture
def lalonde():
    return nawt.datasets.load_lalonde()


@pytest.fixture
def people():
    """A frame like a user's own: integers, a category and a flag."""
    from support import make_people

    return make_people()


@pytest.fixture
def rare():
    """A 5% treatment, for which alpha 2 has no finite maximum."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 6))
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(6)])
    data["treat"] = rng.random(800) < 1 / (1 + np.exp(3.2 - 0.3 * x.sum(axis=1)))
    return data.assign(y=x.sum(axis=1) + rng.standard_normal(800))
