"""The uncoded symbol error rate of local MMSE with LSFD, against that of another simulator.

Its set-up and its two results come from the README of the repository amichon2/Cell_Free-semiblind-receivers.
They are given to two digits and without intervals.
"""

import itertools

import numpy as np

from cellfree_sionna import CellFreeLink, Scenario
from cellfree_sionna.study.analysis.tables import markdown_table

from .measuring import write_report

THEIR_MEAN, THEIR_MEDIAN = 1.0e-1, 7.5e-2
#: The path loss, the APs' height, the noise of −96 dBm and QPSK are our defaults.
_SETTINGS = {
    "network.ap_positions": list(itertools.product(np.linspace(0, 400, 4), repeat=2)),
    "network.num_ap_antennas": 1,
    "network.num_users": 8,
    "channel.shadowing_db": 0,
    "power.max_mw": 10 ** (14 / 10),
    "power.exponent": 0,
    "frame.num_pilots": 8,
    "receiver.combiner": "l-mmse",
    "receiver.weights": "optimal",
}


def symbol_error_rates(drops: int, frames: int) -> np.ndarray:
    """Of each user over the frames of its drop, `[drops, num_users]`."""
    link = CellFreeLink(Scenario.load("paper", _SETTINGS), "all", "lsfd", "fast")
    deployment, rates = link.channel.deploy(drops, seed=0), []
    for frame in range(frames):
        details = link.details(drops, deployment=deployment, seed=[1, frame])
        wrong_bits = (details.llr[0].numpy() > 0) != link.encoder(details.bits).numpy()
        rates.append(wrong_bits.reshape(drops, 8, -1, 2).any(3).mean(2))
    return np.mean(rates, 0)


def report(drops: int = 500, frames: int = 10) -> str:
    rates, rng, rows = symbol_error_rates(drops, frames), np.random.default_rng(0), []
    resampled = rates[rng.integers(drops, size=(1000, drops))]
    for name, theirs, statistic in (("Mean", THEIR_MEAN, np.mean), ("Median user", THEIR_MEDIAN, np.median)):
        low, high = np.percentile(statistic(resampled, (1, 2)), [2.5, 97.5])
        rows.append([name, f"{theirs:.2g}", f"{statistic(rates):.3f} ({low:.3f} to {high:.3f})"])
    return markdown_table(["Symbol error rate", "Theirs", f"Ours, {drops:,} drops of {frames} frames"], rows)


if __name__ == "__main__":
    write_report("uncoded_symbols", report(), timed=False)
