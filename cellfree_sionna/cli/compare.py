from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_SCHEME = "SELECTOR/RECEIVER, or one of the two if that is enough."


def compare(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a study.")],
    first: Annotated[str, Argument(help=_SCHEME)],
    second: Annotated[str, Argument(help=_SCHEME)],
    metric: Annotated[str, Option(help="ber, bler, se_mean, aps_per_user, fronthaul_counted, ...")] = "ber",
) -> None:
    """Compare two schemes of a study on the same trials."""
    from ..study.header import Header

    Header.read(folder)
    from ..study.results import load_study
    from ..study.tables import with_interval
    from .display import print_table

    rows = [
        {
            "SNR dB": f"{row.snr_db:g}",
            "trials": str(row.trials),
            "first": f"{row.first:.3g}",
            "second": f"{row.second:.3g}",
            "difference (95%)": with_interval(row, "difference"),
            "ratio (95%)": with_interval(row, "ratio"),
            "lower": str(row.lower),
        }
        for row in load_study(folder).compare(first, second, metric).itertuples()
    ]
    print_table(rows)
