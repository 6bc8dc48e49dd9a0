"""The progress bar and the tables."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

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


def _cell(value: float, spec: str = ".2f") -> str:
    return "" if math.isnan(value) else format(value, spec)


def point_cells(row: "pd.Series", keys: Iterable[str]) -> dict[str, str]:
    """The columns that name a point: those of `keys`, and its SNR."""
    cells = {key: f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in keys}
    return cells | {"SNR dB": "off" if math.isnan(row["snr_db"]) else f"{row['snr_db']:g}"}


def _telling_columns(final: "pd.DataFrame", frames: int) -> dict[str, tuple[str, str]]:
    """The heading and the format of each column that tells something about these rows."""
    retransmits, adapts = (final.transmissions_high > 1).any(), (final.mcs_low < final.mcs_high).any()
    # The measured SE falls behind the stated one where something impairs the signal.
    stated = final.se_frame_mean.fillna(final.se_mean)
    is_impaired = (final.se_measured < 0.97 * stated) | (final.se_measured.notna() & stated.isna())
    columns = {
        "bler": ("BLER", ".3f", retransmits or adapts),
        "residual_bler": ("residual", ".2g", retransmits),
        "mcs": ("MCS", ".1f", adapts),
        "aps_per_user": ("APs/user", ".2f", True),
        "se_mean": ("SE", ".2f", True),
        "se_measured": ("measured SE", ".2f", is_impaired.any()),
        "goodput": ("goodput", ".2f", True),
        "goodput_p05": ("5% goodput", ".2f", frames > 1),
    }
    return {name: (heading, spec) for name, (heading, spec, tells) in columns.items() if tells}


def print_summary(
    final: "pd.DataFrame", swept: Sequence[str] = (), tolerance: float | None = None, frames: int = 1
) -> None:
    """Rows of `Study.final`. With a `tolerance`, it says which points have met it."""
    from ..study.analysis.statistics import Interval
    from ..study.running.stopping import is_within

    if final.empty:
        return
    names, rows, numbers = [*swept, "selector", "receiver"], [], _telling_columns(final, frames)
    for _, point in final.iterrows():
        ber = Interval(point.ber, point.ber_low, point.ber_high)
        row = point_cells(point, names) | {"drops": str(point.trials)}
        if point.bit_errors:
            row |= {"BER": f"{ber.value:.2e}", "95% interval": f"{round(ber.low, 15):.1e} to {ber.high:.1e}"}
        else:
            row |= {"BER": "no errors", "95% interval": f"< {ber.high:.1e}"}
        row |= {heading: _cell(point[name], spec) for name, (heading, spec) in numbers.items()}
        if final.fronthaul_bits.notna().any():
            row["kbit"] = _cell(point.fronthaul_bits / 1000)
        if final.outage.any():
            row["outage"] = f"{point.outage:.1%}"
        if tolerance:
            row["tolerance"] = "met" if is_within(ber, tolerance) else "not met"
        rows.append(row)
    print_table(rows, text_columns=len(names))
    if missed := sum(row.get("tolerance") == "not met" for row in rows):
        print(f"{missed} of {len(rows)} points reached their cap first. A higher cap resumes them.")
