"""The hook that sends pickling through the versioned format of `_saving`."""

from __future__ import annotations

from typing import Any


class Saved:
    def __reduce__(self) -> tuple[Any, ...]:
        from . import _saving  # it imports every class that is saved

        return _saving.restore, (_saving.capture(self),)
