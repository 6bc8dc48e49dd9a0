import errno
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError, shortened


def plot(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a study.")],
    snr_db: Annotated[
        float | None, Option(help="The SNR of the plots that show only one. By default the nearest to 10 dB.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default the study's folder.")] = None,
    x: Annotated[
        list[str] | None,
        Option(
            metavar="KEY",
            help="snr_db, a swept key or iteration. For a CDF, one or more of goodput, se and se_measured.",
        ),
    ] = None,
    y: Annotated[
        list[str] | None,
        Option(
            metavar="METRIC",
            help="A column of summary.csv, such as bler, or several of one unit; required_snr; or cdf.",
        ),
    ] = None,
    bler: Annotated[float | None, Option(help="The target of required_snr. By default 0.1.")] = None,
    ber: Annotated[float | None, Option(help="A target in place of --bler.")] = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="KEY=LIST", help="Draw only these values of a column, as in selector=llsf,all."),
    ] = None,
    names: Annotated[
        list[str] | None,
        Option("--names", "--name", metavar="OLD=NEW", help="Rename a scheme, link, key, value or metric."),
    ] = None,
    title: Annotated[str | None, Option(help='By default what the curves share. "" leaves it out.')] = None,
) -> None:
    """Draw metrics against one key, or without --x and --y the usual plots, as PNG and PDF."""
    from ..study.storage.index import Index

    Index.read(folder)
    from ..study.plots.chart import Choices, renameable
    from ..study.plots.study_plots import save_all, save_one
    from ..study.results import load_study

    study, picked = load_study(folder), _picked(where or [])
    if snr_db is not None and "snr_db" in picked:
        raise InputError("The SNR is given to both --snr-db and --where. Leave out one of them.")
    renamed = _renamed(names, renameable(study.summary, study.swept)) if names else None
    choices, out = Choices(picked, renamed, title, bler=bler, ber=ber), (out or study.folder).expanduser()
    try:
        if x or y or (bler, ber) != (None, None):
            paths: Iterable[Path] = [save_one(study, x or [], y or [], choices, snr_db, out)]
        else:
            paths = save_all(study, choices, snr_db, out)
        for path in paths:
            print(f"Wrote {path} and {path.with_suffix('.pdf').name}")
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        raise InputError(
            f"Cannot write to {out}. Close any plot that is open in another program, or name another "
            "folder with --out."
        ) from None


def _picked(pairs: list[str]) -> dict[str, list[str]]:
    picked = defaultdict(list)
    for pair in pairs:
        key, equals, values = pair.partition("=")
        if not equals:
            raise InputError(f"--where takes KEY=LIST, such as snr_db=5, not {shortened(pair)}.")
        picked[key.strip()].append(values.strip())
    return picked


def _renamed(pairs: list[str], known: list[str]) -> dict[str, str]:
    """Both names may hold an equals sign, so the old one is the longest known name that fits."""
    renamed = {}
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--names takes OLD=NEW, such as llr-m=Proposed, not {shortened(pair)}.")
        old = max((name for name in known if pair.startswith(f"{name}=")), key=len, default=None)
        old = old or pair.rpartition("=")[0]
        if old in renamed:
            raise InputError(f"--names gives {old} two names. Leave out one of them.")
        renamed[old] = pair[len(old) + 1 :]
    return renamed
