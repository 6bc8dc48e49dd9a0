"""The progress bar and the tables."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text


@contextmanager
def progress(label: str, trials: int, prepare: Callable[[], None] | None) -> Iterator[Callable[[int], None]]:
    """A callback for `run_study`. Its first call comes when the input has been accepted.

    If there is work to do, it then calls `prepare`.
    """
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), speed_estimate_period=300)

    def report(settled: int) -> None:
        if not bar.tasks:
            if settled < trials and prepare:
                prepare()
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


def print_summary(final: Any) -> None:
    """Rows of `Study.final`."""
    rows = [
        {
            "selector": row.selector,
            "receiver": row.receiver,
            "SNR dB": f"{row.snr_db:g}",
            "trials": str(row.trials),
            "BER": f"{row.ber:.2e}" if row.bit_errors else "no errors",
            "95% interval": f"{round(row.ber_low, 15):.1e} to {row.ber_high:.1e}"
            if row.bit_errors
            else f"< {row.ber_high:.1e}",
            "APs/user": _cell(row.aps_per_user),
            "SE": _cell(row.se_mean),
        }
        | ({"kbit": _cell(row.fronthaul_bits / 1000)} if final.fronthaul_bits.notna().any() else {})
        | ({"outage": f"{row.outage:.1%}"} if final.outage.any() else {})
        for row in final.itertuples()
    ]
    print_table(rows, text_columns=2)
