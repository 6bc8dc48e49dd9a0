from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import whole_number
from ..experiments.names import FIGURES, USUAL, figures_to_make
from . import arguments

_FIGURES = f"Any of {', '.join(FIGURES)}. By default {', '.join(USUAL)}."
_READING = "Of the paper: default (the scenario paper), literal (paper-literal) or both."
_TOLERANCE = (
    "Stop a point once its 95% interval lies within this share of its BER, such as 0.1. --trials is then "
    "the cap. Figs. 2a to 3b and goodput show no BER, and run all trials."
)


def reproduce(
    figures: Annotated[list[str] | None, Argument(metavar="[FIGURE]...", help=_FIGURES)] = None,
    trials: Annotated[int, Option(help="Trials (drops) per point. The paper has 10000.")] = 10,
    trials_4a: Annotated[
        int | None, Option("--trials-4a", help="Fewer for Fig. 4a and its claim, which are the slowest.")
    ] = None,
    tolerance: Annotated[float | None, Option(metavar="SHARE", help=_TOLERANCE)] = None,
    out: Annotated[Path, Option(metavar="DIR")] = Path("results", "reproduce"),
    seed: arguments.Seed = 0,
    decoder: arguments.Decoder = "fast",
    threads: arguments.Threads = None,
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    reading: Annotated[str, Option(help=_READING)] = "both",
) -> None:
    """Simulate the paper's figures, and judge its claims. The same command again resumes."""
    from ..study.running.job import MOST_TRIALS
    from ..study.running.stopping import StopRule

    wanted = figures_to_make(figures or [], reading)
    rule = StopRule(trials, tolerance=tolerance)
    trials_4a = whole_number("trials-4a", trials if trials_4a is None else trials_4a, most=MOST_TRIALS)
    from ..experiments.simulations import Simulations
    from ..study.running.quiet import load_tensorflow
    from . import display

    simulations = Simulations(
        out=out.expanduser(),
        trials=rule.trials,
        trials_4a=trials_4a,
        seed=seed,
        run_options={"decoder": decoder, "threads": threads, "workers": workers, "scheduler": scheduler},
        progress=display.progress,
        tolerance=rule.tolerance,
    )
    load_tensorflow(use_gpus=decoder != "fast" and not (workers or scheduler))
    from ..experiments.outputs import make

    for name, scenario in wanted:
        print("Wrote", *make(name, replace(simulations, scenario=scenario)), flush=True)
