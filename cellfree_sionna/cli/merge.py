from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def merge(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="Studies of one scenario, or sweeps of the same keys.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="A new folder, or a study to add to.")],
) -> None:
    """Join studies. No drop counts twice, and the sources stay as they are."""
    from ..study.storage.merge import merge_studies

    repeats = merge_studies(folders, out)
    from ..study.results import load_study
    from .display import print_summary

    study = load_study(out)
    study.write_summary()
    print_summary(study.final, study.swept, frames=study.frames)
    written = "" if study.is_summary_stale else f"Wrote {out / 'summary.csv'}. "
    print(f"{written}Left out {repeats} records that were there already.")
