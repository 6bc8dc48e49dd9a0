"""What the tables' columns are called, and which of them are ratios of counts. Nothing here loads pandas."""

from typing import NamedTuple


class Ratio(NamedTuple):
    """A metric that pools two counts of `Study.trials` over the drops."""

    counted: str
    per: str


RATIOS = {
    "ber": Ratio("bit_errors", "bits"),
    "bler": Ratio("block_errors", "blocks"),
    "residual_bler": Ratio("blocks_given_up", "blocks_finished"),
    "transmissions": Ratio("frames_used", "blocks_finished"),
}
#: Means per frame, in `Study.trials` and in the summary
COSTS = (
    "fronthaul_formula",
    "fronthaul_counted",
    "decodings",
    "fronthaul_bits",
    "fronthaul_bits_up",
    "fronthaul_bits_down",
    "busiest_ap_bits",
    "round_trips",
)
#: What `Study.compare` can compare, as columns of `Study.trials`
METRICS = (*RATIOS, "goodput", "se_mean", "se_frame_mean", "se_measured", "mcs", "aps_per_user", *COSTS)
#: What has a distribution over the users
PER_USER_METRICS = ("goodput", "se", "se_frame", "se_measured")

_COMPARISON = ("first", "second", "difference", "ratio", "lower")
_OTHERS = ("selector", "receiver", "snr_db", "seed", "trial", "trials", "iteration", "user", "links", "cdf")
_OF_USERS = ("se_p05", "goodput_p05", "outage", "max_users_per_ap", "delivered_bits", *PER_USER_METRICS)
_COUNTS = [name for ratio in RATIOS.values() for name in (ratio.counted, ratio.per)]
#: A swept keyword becomes a column too, so it must not be one of these.
TABLE_COLUMNS = frozenset(
    name + ending
    for name in (*METRICS, *_COMPARISON, *_OTHERS, *_OF_USERS, *_COUNTS)
    for ending in ("", "_low", "_high")
)
