"""Running a study, or the part of it that is missing."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..scenario import Scenario
from .running.job import MOST_SCHEMES, Job, Names, at_most, check_number_of_points, checked_snrs, whole_number
from .running.limits import trials_at_once
from .running.stopping import StopRule
from .running.sweep import Labels, checked_sweep, combinations, naming, warn_of_fixed_snr
from .running.workers import Runners, Workers, on_threads

if TYPE_CHECKING:
    from sionna.phy.channel import ChannelModel

    from ..models.link import CellFreeLink
    from .results import Study
    from .running.collect import Work


def run_study(
    scenario: "Scenario | str | PathLike[str] | Mapping[str, CellFreeLink]",
    out: "str | PathLike[str]",
    selectors: Names = "llr-m",
    receivers: Names | None = None,
    snr_db: float | Iterable[float | None] | None = 10.0,
    trials: int = 20,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    frames: int = 1,
    seed: int = 0,
    decoder: str = "fast",
    channel_model: "ChannelModel | None" = None,
    tolerance: float | None = None,
    max_errors: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    batch_size: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> "Study":
    """Simulate every selector with every receiver at every SNR, on the same drops, and store the records.

    What the folder already holds is not simulated again. `summary.csv` is rewritten at the end.

    Args:
        scenario: A `Scenario`, or its name or path. Or `CellFreeLink`s by name, each of which brings its
            own scenario, schemes, decoder, layers and weights.
        out: The folder. One that holds another scenario, seed, decoder, code or weights is refused.
        selectors: Names, with options after colons; a list, or joined by commas.
        receivers: The same, by default "soft-ic". In the downlink, precoders, by default `receiver.combiner`.
        snr_db: One or more SNRs. None leaves the scenario's transmit powers as they are.
        trials: Drops per point. Drop i depends only on `seed` and i.
        sweep: Scenario keys, each with a list of values. Every combination is run, 1,000 at most.
        frames: Frames per drop, each with its own channel realization, noise and bits. 10,000 at most.
        seed: A whole number.
        decoder: "fast" or "sionna".
        channel_model: A Sionna `ChannelModel` in place of the scenario's fading, as for `CellFreeLink`.
        tolerance: Stop a point once its 95% interval lies within this share of its BER.
        max_errors: Stop a point once it has this many block errors in its last iteration.
        workers: Start this many dask workers on this machine. By default, threads run the trials.
        scheduler: The address of your own dask scheduler.
        batch_size: Trials handed to a worker at a time. It never changes a result.
        progress: Called with the number of settled trials, summed over swept combinations or links, first
            before any work starts.

    Example:
        >>> import tempfile
        >>> sweep = {"network.num_aps": [4, 16]}
        >>> study = run_study("small", tempfile.mkdtemp(), "llsf", "lsfd", None, 2, sweep=sweep)
        >>> study.final[["network.num_aps", "trials"]].values.tolist()
        [[4, 2], [16, 2]]
    """
    rule = StopRule(trials, max_errors, tolerance)
    whole_number("workers", 1 if workers is None else workers, 1024)
    whole_number("batch_size", 1 if batch_size is None else batch_size)
    if workers and scheduler:
        raise InputError("Give workers or scheduler, not both: a scheduler brings its own workers.")
    if isinstance(scenario, Scenario | str | PathLike):
        base = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
        schemes = _reusable(selectors), _reusable(receivers)
        jobs = _swept_jobs(base, sweep, channel_model, *schemes, checked_snrs(snr_db), seed, decoder, frames)
    else:
        from .running.links import link_jobs

        left_to_links = {
            "selectors": selectors != "llr-m",
            "receivers": receivers is not None,
            "decoder": decoder != "fast",
            "channel_model": channel_model is not None,
            "sweep": bool(sweep),
        }
        jobs = link_jobs(
            scenario, snr_db, seed, frames, [name for name, given in left_to_links.items() if given]
        )
        base = jobs[0][1].scenario
    check_number_of_points(sum(len(job.points) for _, job in jobs))
    for labels, job in [] if scheduler else jobs:
        with naming(labels):
            trials_at_once(job, workers)

    # Bad input is answered before these slower imports.
    from .results import Study
    from .running.claim import claim
    from .running.collect import collect, task_size
    from .storage import store

    folder, runners = Path(out).expanduser(), Runners()
    with store.holding(folder):
        parts, stored = claim(folder, base, jobs, rule, runners)

        def report() -> None:
            if progress:
                progress(sum(part.plan.position for part in parts))

        report()
        if unfinished := [part for part in parts if part.plan.position < trials]:
            stored = None
            with _pool(unfinished, runners, workers, scheduler) as pool:
                collect(unfinished, pool, lambda job: task_size(job, trials, batch_size), report)
        study = Study(folder, records=stored)
        study.write_summary()
    return study


def _reusable(names: Any) -> Any:
    """Each combination of a sweep reads the names, which would use up a generator."""
    return at_most(MOST_SCHEMES, "schemes", names) if isinstance(names, Iterator) else names


def _swept_jobs(
    base: Scenario,
    sweep: Mapping[str, Iterable[Any]] | None,
    channel_model: "ChannelModel | None",
    selectors: Names,
    receivers: Names | None,
    snrs_db: list[float | None],
    seed: int,
    decoder: str,
    frames: int,
) -> list[tuple[Labels, Job]]:
    swept, jobs = checked_sweep({} if sweep is None else sweep), []
    for labels, scenario in combinations(base, swept):
        with naming(labels):
            if channel_model is not None:
                from ..channel.sionna_models import with_channel_model

                scenario = with_channel_model(scenario, channel_model)
            jobs.append((labels, Job.checked(scenario, selectors, receivers, snrs_db, seed, decoder, frames)))
    if snrs_db != [None]:
        warn_of_fixed_snr(swept, [job.scenario for _, job in jobs])
    return jobs


def _pool(
    parts: "list[Work]", runners: Runners, workers: int | None, scheduler: str | None
) -> AbstractContextManager[Workers]:
    jobs = [part.job for part in parts]
    if not (workers or scheduler):
        return on_threads(jobs, runners)
    from .running.cluster import on_dask

    def note_versions(versions: dict[str, str]) -> None:
        for part in parts:
            part.writer.note_versions(versions)

    return on_dask(jobs, workers, scheduler, note_versions)
