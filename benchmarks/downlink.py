"""A downlink slot against an uplink slot, and the time that max-min takes for a local precoder."""

import time
from collections.abc import Callable

from cellfree_sionna.study.running.quiet import load_tensorflow

from .measuring import Ratio, ratio_table, side_by_side, write_report

_LARGE = {"network.num_users": 40, "network.num_ap_antennas": 1, "frame.num_pilots": 20}


def main() -> None:
    load_tensorflow()
    import tensorflow as tf

    import cellfree_sionna as cf

    def slot(direction: str, receiver: str) -> Callable[[], object]:
        """All of a slot of `umi`, from the bits to the bits, on a channel that is made beforehand."""
        scenario = cf.Scenario.load("umi", {"frame.direction": direction})
        pipeline = cf.CellFreeLink(scenario, "llsf", receiver, "fast").pipeline
        drop = pipeline.drop(1, tf.constant([0, 0], tf.int64))
        state = pipeline.start(drop, 10.0)

        @tf.function(autograph=False)
        def frame(realization: object) -> tf.Tensor:
            return pipeline.frame(drop, state, realization)[1].reception.bits_hat

        return lambda: frame(drop.first)

    precoders = "l-mmse", "mmse"
    uplink, *downlinks = side_by_side(
        slot("uplink", "soft-ic"), *(slot("downlink", name) for name in precoders), repeats=15
    )
    ratios = [
        Ratio(
            f"A slot of `umi`, `{name}` in the downlink over `soft-ic` in the uplink",
            f"{1e3 * seconds:,.0f} against {1e3 * uplink:,.0f} ms",
            seconds / uplink,
        )
        for name, seconds in zip(precoders, downlinks, strict=True)
    ]
    scenario = cf.Scenario.load("paper", _LARGE | {"frame.direction": "downlink"})
    link = cf.CellFreeLink(scenario, "all", "mr:power=max-min", "fast")
    link(1, seed=0)
    start = time.perf_counter()
    link(1, seed=1)
    seconds = time.perf_counter() - start
    max_min = (
        f"A drop of `mr:power=max-min` with 100 single-antenna APs and 40 users takes {seconds:.1f} s.\n"
    )
    write_report("downlink", ratio_table(ratios), max_min)


if __name__ == "__main__":
    main()
