"""Writes each figure with its data."""

from importlib import import_module
from pathlib import Path

from ..study.plots.style import save
from ..study.storage.disk import write_atomically
from .claims import report
from .names import FIGURES, OF_THE_PAPER
from .simulations import Simulations


def make(name: str, simulations: Simulations) -> tuple[Path, Path]:
    """Simulate what is missing, and return the plot or report, and its CSV file."""
    # The files of the scenario paper-literal end in -literal.
    ending = simulations.scenario.removeprefix("paper")
    stem = simulations.out / (f"fig{name}{ending}" if name[0].isdigit() else f"{name}{ending}")
    module, function = FIGURES[name].split(":")
    made = getattr(import_module(f".{module}", __package__), function)(simulations)
    if name == "claims":
        table, shown = made, stem.with_suffix(".md")
        write_atomically(shown, report(table, simulations.scenario).encode())
    else:
        table, figure = made
        if name in OF_THE_PAPER:
            figure.suptitle(f"Fig. {name}, scenario {simulations.scenario}", fontsize=9)
        shown = save(figure, stem)
    write_atomically(stem.with_suffix(".csv"), table.to_csv(index=False).encode())
    return shown, stem.with_suffix(".csv")
