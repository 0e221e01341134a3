"""How much to simulate, and where the figures go."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from matplotlib import pyplot
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, BLACK = "#0072B2", "#D55E00", "#009E73", "#000000"


@dataclass(frozen=True)
class Settings:
    quick: bool
    out: Path

    def count(self, full: int) -> int:
        return full // 100 if self.quick else full

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=110)
        pyplot.close(figure)
        print(f"\nWrote {self.out / name}.png")
