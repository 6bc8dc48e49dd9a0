from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_SCHEME = "SELECTOR/RECEIVER, one of the two if that is enough, a link's name, or a swept KEY=VALUE."


def compare(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a study.")],
    first: Annotated[str, Argument(help=_SCHEME)],
    second: Annotated[str, Argument(help=_SCHEME)],
    metric: Annotated[
        str,
        Option(help="ber, bler, residual_bler, goodput, se_mean, se_measured, mcs, aps_per_user, ..."),
    ] = "ber",
) -> None:
    """Compare two schemes, links or swept values of a study on the same drops."""
    from ..study.storage.index import Index

    Index.read(folder)
    from ..study.analysis.tables import with_interval
    from ..study.results import load_study
    from .display import point_cells, print_table

    table = load_study(folder).compare(first, second, metric)
    keys = list(table.loc[:, :"snr_db"].columns[:-1])
    rows = [
        point_cells(row, keys)
        | {
            "drops": str(row.trials),
            "first": f"{row['first']:.3g}",
            "second": f"{row['second']:.3g}",
            "difference (95%)": with_interval(row, "difference"),
            "ratio (95%)": with_interval(row, "ratio"),
            "lower": str(row.lower),
        }
        for _, row in table.iterrows()
    ]
    print_table(rows, text_columns=len(keys))
