import errno
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError


def plot(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a study.")],
    snr_db: Annotated[
        float | None, Option(help="The SNR of the plots that show only one. By default the nearest to 10 dB.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default the study's folder.")] = None,
    x: Annotated[
        str | None, Option(metavar="KEY", help="snr_db, a swept key or iteration. For a CDF, goodput or se.")
    ] = None,
    y: Annotated[
        str | None,
        Option(
            metavar="METRIC",
            help="A column of summary.csv, such as bler or goodput_p05; required_snr; or cdf.",
        ),
    ] = None,
    bler: Annotated[float | None, Option(help="The target of required_snr. By default 0.1.")] = None,
    ber: Annotated[float | None, Option(help="A target in place of --bler.")] = None,
) -> None:
    """Draw one metric against one key, or without --x and --y the usual plots, as PNG and PDF."""
    from ..study.storage.index import Index

    Index.read(folder)
    from ..study.plots.study_plots import save_all, save_one
    from ..study.results import load_study

    study, out = load_study(folder), out and out.expanduser()
    is_chosen = any(option is not None for option in (x, y, bler, ber))
    try:
        target = {"bler": bler, "ber": ber}
        for path in (
            [save_one(study, x, y, target, snr_db, out)] if is_chosen else save_all(study, snr_db, out)
        ):
            print(f"Wrote {path} and {path.with_suffix('.pdf').name}")
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        raise InputError(f"Cannot write to {out or folder}. Name another folder with --out.") from None
