"""Running a study, or the part of it that is missing."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, whole_number
from ..scenario import Scenario
from ..schemes.unread import Simulation, warn_of_unread_keys
from .results import Study
from .running.collect import Work, collect, task_size
from .running.job import MOST_TRIALS, Job, Names, check_number_of_points, checked_snrs
from .running.limits import trials_at_once
from .running.quiet import share_gpus
from .running.request import Request
from .running.resume import resume
from .running.stopping import StopRule
from .running.sweep import naming, warn_of_fixed_snr
from .running.workers import Runners, Workers, on_threads
from .storage import store

if TYPE_CHECKING:
    from sionna.phy.channel import ChannelModel

    from ..models.link import CellFreeLink


def run_study(
    scenario: "Scenario | str | PathLike[str] | Mapping[str, CellFreeLink]",
    out: "str | PathLike[str]",
    selectors: Names = "llr-m",
    receivers: Names | None = None,
    snr_db: float | Iterable[float | None] | None = 10.0,
    trials: int = 20,
    *,
    sweep: Mapping[str, Iterable[object]] | None = None,
    links: "Mapping[str, Callable[..., CellFreeLink]] | None" = None,
    frames: int = 1,
    seed: int = 0,
    decoder: str = "fast",
    channel_model: "ChannelModel | None" = None,
    tolerance: float | None = None,
    max_errors: int | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: "str | PathLike[str] | None" = None,
    batch_size: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> Study:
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
        links: Functions by name, in place of the schemes and the decoder. `make_link(scenario)` returns a
            `CellFreeLink`, and is called for each combination, more than once. A swept key without a dot
            goes to it as a keyword.
        frames: Frames per drop, each with its own channel realization, noise and bits. 10,000 at most.
        seed: A whole number.
        decoder: "fast" or "sionna".
        channel_model: A Sionna `ChannelModel` in place of the scenario's fading, as for `CellFreeLink`.
        tolerance: Stop a point once its 95% interval lies within this share of its BER.
        max_errors: Stop a point once it has this many block errors in its last iteration.
        threads: Run at most this many drops at once. By default, there is a thread for each core.
        workers: Start this many dask workers on this machine, in place of the threads.
        scheduler: The address of your own dask scheduler, or its scheduler file. dask's TLS settings apply.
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
    whole_number("threads", 1 if threads is None else threads, most=1024)
    whole_number("workers", 1 if workers is None else workers, most=1024)
    whole_number("batch_size", 1 if batch_size is None else batch_size, most=MOST_TRIALS)
    places = {"threads": threads, "workers": workers, "scheduler": scheduler}
    if len(given := [name for name, value in places.items() if value]) > 1:
        raise InputError(f"Give {given[0]} or {given[1]}, not both: each says where the trials run.")
    if is_client := bool(workers or scheduler):
        share_gpus()
    snrs_db = checked_snrs(snr_db)
    request = Request(
        scenario, selectors, receivers, snrs_db, sweep, links, frames, seed, decoder, channel_model
    )
    jobs = request.jobs()
    check_number_of_points(sum(len(job.points) for _, job in jobs))
    _warn_of_misleading_settings([job for _, job in jobs])
    for labels, job in jobs:
        with naming(labels):
            job.scenario.frame.check_frames(job.frames)
            if not scheduler:
                trials_at_once(job, workers)

    folder, runners = Path(out).expanduser(), Runners(is_client)
    with store.holding(folder):
        parts, stored = resume(folder, request, jobs, rule, runners)

        def report() -> None:
            if progress:
                progress(sum(part.plan.position for part in parts))

        report()
        if unfinished := [part for part in parts if part.plan.position < trials]:
            stored = None
            with _pool(unfinished, runners, threads, workers, scheduler) as pool:
                collect(unfinished, pool, runners, lambda job: task_size(job, trials, batch_size), report)
        study = Study(folder, records=stored)
        study.write_summary()
    return study


def _warn_of_misleading_settings(jobs: list[Job]) -> None:
    warn_of_fixed_snr(jobs)
    simulations = (Simulation(job.scenario, job.selectors.values(), job.receivers.values()) for job in jobs)
    warn_of_unread_keys(simulations, stacklevel=3)
    # A link's own warning says the same.
    if any(job.scenario.hardware.phase_noise_deg and not job.link for job in jobs):
        warnings.warn(
            "The spectral efficiency comes from the channel's model, and does not see "
            "hardware.phase_noise_deg. The column se_measured and the error rates do.",
            stacklevel=3,
        )


def _pool(
    parts: list[Work],
    runners: Runners,
    threads: int | None,
    workers: int | None,
    scheduler: "str | PathLike[str] | None",
) -> AbstractContextManager[Workers]:
    if not (workers or scheduler):
        return on_threads([part.job for part in parts], runners, threads)
    from .running.cluster import on_dask

    def note_versions(versions: dict[str, str]) -> None:
        for part in parts:
            part.writer.note_versions(versions)

    return on_dask(runners, workers, scheduler, note_versions)
