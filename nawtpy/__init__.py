"""Navigated weighting: inverse probability weighting tuned to the estimand.

Katsumata (2020), "Navigated Weighting to Improve Inverse Probability Weighting
for Missing Data Problems and Causal Inference", arXiv:2005.10998.
"""

from . import _saving as _saving  # importing it sets up pickling
from . import datasets, nawtilus
from ._errors import InputError, NAWTWarning, NoSolutionError
from ._model.model import NAWT
from ._model.results import JTest, NAWTResults
from ._results.dose_response import DoseResponse
from ._results.effect import Effect
from ._results.effects import Effects, JointTest
from ._results.pooling import pool
from ._results.regression import RegressionResults
from ._results.resamples import BootstrapResults
from ._results.survival import Survival
from ._summaries.effect_table import effect_table
from ._tables.table import Table, format_table
from ._tables.table_one import TableOne

__version__ = "0.4.0"

nawt = NAWT
from_formula = NAWT.from_formula

__all__ = [
    "NAWT",
    "BootstrapResults",
    "DoseResponse",
    "Effect",
    "Effects",
    "InputError",
    "JTest",
    "JointTest",
    "RegressionResults",
    "Survival",
    "TableOne",
    "NAWTResults",
    "NAWTWarning",
    "NoSolutionError",
    "Table",
    "datasets",
    "effect_table",
    "format_table",
    "from_formula",
    "nawt",
    "nawtilus",
    "pool",
]
