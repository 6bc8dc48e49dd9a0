"""How often the 95% intervals of `required_snr` and of stopped points hold the truth, on made-up drops."""

import numpy as np
from scipy import optimize, special

from cellfree_sionna.study.analysis import statistics
from cellfree_sionna.study.analysis.crossing import crossing
from cellfree_sionna.study.analysis.tables import markdown_table
from cellfree_sionna.study.running.stopping import StopRule, Tally

from .measuring import write_report

_RUNS, _USERS, _BITS_PER_BLOCK = 1000, 8, 128
#: The spread of the SNR at which a block fails: between drops, and between the users of one drop
_DROP_SPREAD_DB, _USER_SPREAD_DB = 2.0, 3.0


def required_snr_coverage(rng: np.random.Generator, drops: int, step_db: float, bler: float) -> list[str]:
    """Each block fails below an SNR of its own, which is Gaussian. All SNRs see the same drops."""
    spread_db = np.hypot(_DROP_SPREAD_DB, _USER_SPREAD_DB)
    truth_db = optimize.brentq(lambda snr_db: special.ndtr(-snr_db / spread_db) - bler, -30, 30)
    found = []
    for _ in range(_RUNS):
        snr_db = np.arange(-4, 16, step_db) + rng.uniform(0, step_db)
        needed_db = rng.normal(0, _DROP_SPREAD_DB, (drops, 1)) + rng.normal(
            0, _USER_SPREAD_DB, (drops, _USERS)
        )
        errors = np.count_nonzero(needed_db > snr_db[:, None, None], 2)
        rates = [statistics.error_rate(row, np.full(drops, _USERS), 1.0) for row in errors]
        found.append(crossing(snr_db, *np.transpose(rates), bler))
    estimate, low, high = np.transpose(found)
    covers = ((low <= truth_db) & (truth_db <= high))[np.isfinite(estimate)]
    return [f"{covers.mean():.1%}", f"{np.nanmedian(high - low):.1f} dB"]


def stopped_coverage(rng: np.random.Generator, tolerance: float, failures: float, shape: float) -> list[str]:
    """A drop has `failures` wrong blocks on average. A small gamma `shape` puts them into few drops."""
    bits, cap, bits_per_failure = 100 * _BITS_PER_BLOCK, 10_000, 25
    truth, found = failures * bits_per_failure / bits, []
    for _ in range(_RUNS):
        errors = rng.poisson(bits_per_failure * rng.poisson(rng.gamma(shape, failures / shape, cap)))
        tally, drops = Tally(StopRule(cap, tolerance=tolerance)), 0
        while tally.is_open and drops < cap:
            tally.add(errors[drops], 0, bits)
            drops += 1
        ber = statistics.error_rate(errors[:drops], np.full(drops, bits), statistics.WORST["ber"])
        found.append((ber.low <= truth <= ber.high, ber.value / truth - 1, drops))
    covers, bias, drops = np.mean(found, 0)
    return [f"{covers:.1%}", f"{bias:+.1%}", f"{drops:.0f}"]


def main() -> None:
    rng = np.random.default_rng(0)
    curves = [(20, 2, 0.1), (100, 2, 0.1), (100, 5, 0.1), (1000, 5, 0.1), (100, 2, 0.01)]
    rows = ([*case, *required_snr_coverage(rng, *case)] for case in curves)
    required = markdown_table(["Drops", "SNR step (dB)", "BLER", "Coverage", "Median width"], rows)
    points = [(0.1, 15, 20), (0.1, 2, 2), (0.2, 2, 2), (0.3, 0.2, 1), (0.3, 2, 0.2)]
    rows = ([*case, *stopped_coverage(rng, *case)] for case in points)
    stopped = markdown_table(["Tolerance", "Failures per drop", "Shape", "Coverage", "Bias", "Drops"], rows)
    write_report("coverage", required, stopped, timed=False)


if __name__ == "__main__":
    main()
