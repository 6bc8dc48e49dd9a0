"""What the figures share: their studies, in one folder per scenario, and the comparison of schemes."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import pandas as pd
from matplotlib.figure import Figure

from ..scenario import Scenario
from ..schemes.unread import UnreadKeyWarning
from ..study.results import Study
from ..study.run import run_study

#: Selectors, and the receivers that each of them is to run with
Group = tuple[Sequence[str], Sequence[str]]
#: What a figure's function returns
TableAndFigure = tuple[pd.DataFrame, Figure]
#: A longer one would crowd out the progress bar.
_LONGEST_LABEL = 32


class RunOptions(TypedDict, total=False):
    """The keywords of `run_study` that all studies share."""

    decoder: str
    threads: int | None
    workers: int | None
    scheduler: str | None


@dataclass(frozen=True)
class Simulations:
    """How many trials the figures get, and where and how those run."""

    out: Path
    trials: int
    trials_4a: int  #: for Fig. 4a and its claim
    seed: int
    run_options: RunOptions
    #: From a label and the number of trials, a context that takes reports of the finished ones
    progress: Callable[[str, int], AbstractContextManager[Callable[[int], None]]]
    scenario: str = "paper"  #: the reading of the paper, for the studies that name no other scenario
    tolerance: float | None = None  #: with one, `trials` is only the cap

    def study(
        self,
        groups: Sequence[Group],
        snrs_db: Sequence[float | None],
        changes: Mapping[str, object] | None = None,
        scenario: str | None = None,
        frames: int = 1,
    ) -> Study:
        """Simulate what is missing, and return just the points and trials asked for."""
        scenario = scenario or self.scenario
        changed = (f"{key.split('.')[1]}-{value}" for key, value in (changes or {}).items())
        name = "_".join([scenario, *changed])
        folder, settings = self.out / "studies" / name, Scenario.load(scenario, changes)
        label = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 3] + "..."
        for selectors, receivers in groups:
            # The groups share one scenario on purpose, also those that do not read one of its keys.
            quietly = warnings.catch_warnings(action="ignore", category=UnreadKeyWarning)
            with quietly, self.progress(label, self.trials) as report:
                run_study(
                    settings,
                    folder,
                    selectors,
                    receivers,
                    snrs_db,
                    self.trials,
                    frames=frames,
                    seed=self.seed,
                    tolerance=self.tolerance,
                    progress=report,
                    **self.run_options,
                )
        schemes = [(s, r) for selectors, receivers in groups for s in selectors for r in receivers]

        def wanted(keys: pd.DataFrame) -> pd.DataFrame:
            has_snr = keys.snr_db.isin(pd.Series(snrs_db, dtype=float))
            keys = keys[has_snr & (keys.seed == self.seed) & (keys.trial < self.trials)]
            return pd.concat(keys[(keys.selector == s) & (keys.receiver == r)] for s, r in schemes)

        return Study(folder, wanted)


#: With the paper's `lp-mmse`, an AP that drops a user also stops suppressing it. This takes that out.
L_MMSE = {"receiver.combiner": "l-mmse"}
#: Two APs per user: by the long-term gain, by LLR, and by the frame's SINR
BY_GAIN, BY_LLR = "llsf:aps_per_user=2", "llr-target:aps_per_user=2"
BY_SINR = "sinr-target:aps_per_user=2"


def with_ratios(study: Study, reference: str | tuple[str, str]) -> pd.DataFrame:
    """`study.final`, with each scheme's BER against that of `reference` on the same trials."""
    return pd.concat(
        rows.merge(study.compare(scheme, reference).drop(columns=["trials", "first", "second"]), on="snr_db")
        for scheme, rows in study.final.groupby(["selector", "receiver"], sort=False)
    ).reset_index(drop=True)


def trial_count(table: pd.DataFrame) -> str:
    """Such as "300 trials", or "40–300 trials" where a tolerance has stopped some points early."""
    least, most = table.trials.min(), table.trials.max()
    return f"{least}–{most} trials" if least != most else f"{most} trials"
