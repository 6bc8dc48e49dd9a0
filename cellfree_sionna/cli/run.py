from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..errors import InputError
from . import arguments

if TYPE_CHECKING:
    from ..scenario import Scenario

_SCHEME = "Repeated or joined by commas, with options after colons."


def run(
    scenario: Annotated[
        str, Argument(help="paper, paper-literal, small, munich, umi, or a TOML file.")
    ] = "paper",
    out: Annotated[Path | None, Option(metavar="DIR", help="By default a folder in results/.")] = None,
    selector: Annotated[
        list[str] | None, Option(help=f"AP selection rules. {_SCHEME} [default: all,llsf,llr-m,llr-target]")
    ] = None,
    receiver: Annotated[
        list[str] | None,
        Option("--receiver", "--precoder", help=f"{_SCHEME} [default: soft-ic; in the downlink lp-mmse]"),
    ] = None,
    snr_db: Annotated[
        str,
        Option(
            metavar="LIST",
            help="0,5,10 or the inclusive first:last:step. off keeps the scenario's transmit powers.",
        ),
    ] = "-5:10:5",
    trials: Annotated[int, Option(help="Drops per point. A drop is one placing of the APs and users.")] = 20,
    seed: arguments.Seed = 0,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting of the scenario.")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=LIST",
            help="Run each of these values of a setting. Repeat it for all combinations of several.",
        ),
    ] = None,
    frames: Annotated[int, Option(help="Frames per drop, each with its own channel realization.")] = 1,
    tolerance: arguments.Tolerance = None,
    decoder: arguments.Decoder = "fast",
    max_errors: Annotated[int | None, Option(help="Stop a point at this many block errors.")] = None,
    threads: arguments.Threads = None,
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    batch_size: Annotated[
        int | None, Option(help="Drops handed to a worker at a time. It changes no result.")
    ] = None,
    plugin: Annotated[list[str] | None, Option(help="A .py file or module that registers schemes.")] = None,
) -> None:
    """Simulate error rates, goodput and spectral efficiency. The same command again resumes."""
    from ..numerics.kernels import ahead
    from ..schemes.registry import load_plugin
    from ..study.running import quiet
    from ..study.running.sweep import checked_sweep, combinations
    from ..study.storage.scenario_hashes import folder_digest
    from . import display

    swept, snrs = checked_sweep(arguments.sweep(sweep or [])), arguments.snr_list(snr_db)
    settings = _base_scenario(scenario, arguments.settings(changes or []), swept)
    scenarios = [each.scenario for each in combinations(settings, swept)]
    if decoder == "fast" and not (scenarios[0].frame.on_grid or workers or scheduler):
        ahead.start(scenarios[0].network.num_ap_antennas)
    quiet.load_tensorflow(use_gpus=decoder != "fast" and not (workers or scheduler))
    for source in plugin or []:
        load_plugin(source)
    selectors = selector or ["all,llsf,llr-m,llr-target"]
    out = out or Path(
        "results", f"{Path(scenario).stem}-{folder_digest(settings, seed, decoder, frames, swept)}"
    )

    from ..study.run import run_study

    with display.progress("Trials", trials * len(scenarios)) as report:
        study = run_study(
            settings,
            out,
            selectors,
            receiver or None,
            snrs,
            trials,
            sweep=swept,
            frames=frames,
            seed=seed,
            decoder=decoder,
            tolerance=tolerance,
            max_errors=max_errors,
            threads=threads,
            workers=workers,
            scheduler=scheduler,
            batch_size=batch_size,
            progress=report,
        )
    from ..schemes.registry import default_receiver
    from ..study.plots.study_plots import save_ber

    final, receivers = study.final, receiver or [default_receiver(each) for each in scenarios]
    final = final[final.selector.isin(_names(selectors)) & final.receiver.isin(_names(receivers))]
    display.print_summary(final, study.swept, tolerance, study.frames)
    written = [None if study.is_summary_stale else study.folder / "summary.csv", save_ber(study)]
    if any(written):
        print("Wrote", " and ".join(str(path) for path in written if path))


def _names(lists: list[str]) -> list[str]:
    return [name.strip() for text in lists for name in text.split(",")]


def _base_scenario(source: str, changes: dict[str, object], swept: dict[str, list[object]]) -> "Scenario":
    """What the swept values are laid over."""
    from ..scenario import Scenario

    if both := [key for key in changes if key.lower() in swept]:
        raise InputError(f"{both[0]} is given to both --set and --sweep. Leave out one of them.")
    try:
        return Scenario.load(source, changes)
    except InputError:
        if not swept:
            raise
    # A setting may be valid only beside a swept one, as a grid's length is beside its width.
    return Scenario.load(source, changes | {key: values[0] for key, values in swept.items()})
