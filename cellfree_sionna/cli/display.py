"""The progress bar and the tables."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def progress(label: str, trials: int) -> Iterator[Callable[[int], None]]:
    """A callback for `run_study`. Its first call comes when the input has been accepted."""
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), speed_estimate_period=300)

    def report(settled: int) -> None:
        if not bar.tasks:
            bar.add_task(label, total=trials, completed=settled)
            bar.start()
        bar.update(bar.task_ids[0], completed=settled)

    try:
        yield report
    finally:
        if bar.tasks:
            bar.stop()


def print_table(rows: list[dict[str, str]], text_columns: int = 0) -> None:
    table = Table(box=None, pad_edge=False)
    for index, name in enumerate(rows[0] if rows else []):
        table.add_column(name, justify="left" if index < text_columns else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row.values()))
    # A narrow terminal must not cut digits off.
    Console(width=400).print(table)


def _cell(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.2f}"


def point_cells(row: Mapping[str, Any], keys: Iterable[str]) -> dict[str, str]:
    """The columns that name a point: those of `keys`, and its SNR."""
    cells = {key: f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in keys}
    return cells | {"SNR dB": "off" if math.isnan(row["snr_db"]) else f"{row['snr_db']:g}"}


def print_summary(final: "pd.DataFrame", swept: Sequence[str] = (), tolerance: float | None = None) -> None:
    """Rows of `Study.final`. With a `tolerance`, it says which points have met it."""
    from ..study.analysis.statistics import Interval
    from ..study.running.stopping import is_within

    names, rows = [*swept, "selector", "receiver"], []
    points: list[Any] = final.to_dict("records")
    for point in points:
        ber = Interval(point["ber"], point["ber_low"], point["ber_high"])
        row = point_cells(point, names) | {
            "drops": str(point["trials"]),
            "BER": f"{ber.value:.2e}" if point["bit_errors"] else "no errors",
            "95% interval": f"{round(ber.low, 15):.1e} to {ber.high:.1e}"
            if point["bit_errors"]
            else f"< {ber.high:.1e}",
            "APs/user": _cell(point["aps_per_user"]),
            "SE": _cell(point["se_mean"]),
            "goodput": _cell(point["goodput"]),
        }
        if final.fronthaul_bits.notna().any():
            row["kbit"] = _cell(point["fronthaul_bits"] / 1000)
        if final.outage.any():
            row["outage"] = f"{point['outage']:.1%}"
        if tolerance:
            row["tolerance"] = "met" if is_within(ber, tolerance) else "not met"
        rows.append(row)
    print_table(rows, text_columns=len(names))
    if missed := sum(row.get("tolerance") == "not met" for row in rows):
        print(f"{missed} of {len(rows)} points reached their cap first. A higher cap resumes them.")
