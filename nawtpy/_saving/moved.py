"""Where classes were when a released version pickled them by name.

Tables, summaries and tests have no format of their own, so their pickles name their
class. When one of them moves, its old place goes here.
"""

from __future__ import annotations

import sys
from types import ModuleType

from .._model.results import JTest
from .._results.effects import JointTest
from .._results.hypotheses import Contrasts
from .._tables.panels import Facts, Imbalances, Panel, Sheet
from .._tables.table import NotedFrame, Table
from .._tables.table_one import TableOne

_PLACES: dict[str, dict[str, type]] = {
    "nawtpy._coefficients": {"_Contrasts": Contrasts},
    "nawtpy._model.hypotheses": {"Contrasts": Contrasts},
    "nawtpy._report": {},  # importing a module imports its parent
    "nawtpy._report.describe": {"TableOne": TableOne},
    "nawtpy._report.effects": {"JointTest": JointTest},
    "nawtpy._report.hypotheses": {"Contrasts": Contrasts},
    "nawtpy._report.panels": {
        "Facts": Facts,
        "Imbalances": Imbalances,
        "Panel": Panel,
        "Sheet": Sheet,
    },
    "nawtpy._report.subgroups": {"EqualityTest": JointTest},
    "nawtpy._report.tables": {"NotedFrame": NotedFrame, "Table": Table},
    "nawtpy._results": {"JTest": JTest},
    "nawtpy._summary": {"_Facts": Facts, "_Panel": Panel, "_Summary": Sheet},
    "nawtpy._tables": {"Table": Table},
}


def answer_to_old_names() -> None:
    for name, classes in _PLACES.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
