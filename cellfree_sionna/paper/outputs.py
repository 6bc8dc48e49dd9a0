"""Writes each figure with its data."""

from pathlib import Path

from ..figures.style import save
from ..study.disk import write_atomically
from . import figures
from .claims import checks
from .equal_cost import equal_cost
from .goal import goal
from .lab import Lab
from .report import report

_MAKERS = {
    "2a": figures.fronthaul_against_users,
    "2b": figures.links_against_aps,
    "3a": figures.se_distribution,
    "3b": figures.operations_against_antennas,
    "4a": figures.ber_per_receiver,
    "4b": figures.ber_per_selector,
    "cost": equal_cost,
    "goal": goal,
}


def make(name: str, lab: Lab) -> tuple[Path, Path]:
    """Simulate what is missing, and return the plot or report, and its CSV file."""
    stem = lab.out / (f"fig{name}" if name[0].isdigit() else name)
    if name == "claims":
        table, shown = checks(lab), stem.with_suffix(".md")
        write_atomically(shown, report(table).encode())
    else:
        table, figure = _MAKERS[name](lab)
        shown = save(figure, stem)
    write_atomically(stem.with_suffix(".csv"), table.to_csv(index=False).encode())
    return shown, stem.with_suffix(".csv")
