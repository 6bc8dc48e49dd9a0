"""What a scrambling sequence per user changes, on the same drops, channels, bits and noise."""

from cellfree_sionna import Scenario, run_study
from cellfree_sionna.study.analysis.tables import markdown_table, with_interval
from cellfree_sionna.study.results import paired
from cellfree_sionna.study.running.quiet import load_tensorflow

from .measuring import OUT, write_report


def effect(
    name: str, selectors: list[str], receiver: str, snr_db: list[float], trials: int, combiner: str
) -> str:
    plain, scrambled = (
        run_study(
            Scenario.load(name, {"receiver.combiner": combiner, "frame.scrambling": scrambling}),
            OUT / f"scrambling-{name}-{receiver}-{scrambling}",
            selectors,
            receiver,
            snr_db,
            trials,
        )
        for scrambling in (False, True)
    )
    rows = []
    for selector in selectors:
        sides = scrambled.last_iteration(selector), plain.last_iteration(selector)
        for row in paired(*sides, "ber").itertuples():
            bers = f"{row.second:.2e}", f"{row.first:.2e}"
            rows.append([f"`{selector}`", f"{row.snr_db:g}", *bers, with_interval(row, "ratio", ".2f")])
    title = f"`{name}`, `{receiver}`, `{combiner}`, {trials:,} trials"
    return markdown_table([title, "SNR in dB", "BER", "With scrambling", "Ratio"], rows)


if __name__ == "__main__":
    load_tensorflow()
    write_report(
        "scrambling",
        effect("small", ["all"], "decode-first", [20], 800, "l-mmse"),
        effect("small", ["llsf", "llr-m", "llr-llsf"], "soft-ic", [10], 500, "lp-mmse"),
        effect("paper", ["llsf", "llr-m", "llr-llsf"], "soft-ic", [10], 40, "lp-mmse"),
        timed=False,
    )
