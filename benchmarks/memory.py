"""Peak memory against the number of trials, and against the estimate that admits a network."""

from tempfile import TemporaryDirectory

from cellfree_sionna import Scenario
from cellfree_sionna.study.analysis.tables import markdown_table
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.limits import PROCESS_BYTES, trial_bytes

from .measuring import CELLFREE, peak_bytes, write_report
from .processes import sized

_CASES = (
    (100, "all", "soft-ic"),
    (100, "all", "mb-df"),
    (300, "llr-m", "soft-ic"),
    (1000, "llsf:aps_per_user=4", "soft-ic"),
    (2000, "llsf:aps_per_user=4", "soft-ic"),
)


def _peak_gb(size: int, selector: str, receiver: str, trials: int) -> str:
    options = [f"--set={key}={value}" for key, value in sized(size).items()]
    options += [f"--selector={selector}", f"--receiver={receiver}", f"--trials={trials}", "--snr-db=10"]
    with TemporaryDirectory() as out:
        return f"{peak_bytes([*CELLFREE, 'run', *options, f'--out={out}']) / 1e9:.2f}"


def main() -> None:
    peaks = [(f"{trials:,}", _peak_gb(100, "llsf", "soft-ic", trials)) for trials in (100, 1000)]
    rows = []
    for size, selector, receiver in _CASES:
        job = Job.checked(Scenario.load("paper", sized(size)), selector, receiver, 10, 0, "fast")
        estimate = f"{(PROCESS_BYTES + trial_bytes(job)) / 1e9:.2f}"
        rows.append(
            (f"{size:,}", f"`{selector}`", f"`{receiver}`", _peak_gb(size, selector, receiver, 1), estimate)
        )
    write_report(
        "memory",
        markdown_table(["Trials of `paper` with `llsf`", "Peak of the process, GB"], peaks),
        markdown_table(
            ["APs and users", "Selector", "Receiver", "Peak with one trial, GB", "Estimate, GB"], rows
        ),
    )


if __name__ == "__main__":
    main()
