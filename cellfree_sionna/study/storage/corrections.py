"""Corrections that changed the trials of some scenarios. Trials from before and after one never pool."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...errors import InputError
from ...scenario import Scenario


class Correction(NamedTuple):
    touches: Callable[[Scenario], bool]
    reason: str


#: Studies store these names, so they never change. Formats 1 and 2 are older than all of them.
CORRECTIONS = {
    "tr38901-distance": Correction(
        lambda scenario: scenario.channel.urban,
        "the path loss of TR 38.901 took the horizontal distance for the 3-D one",
    ),
    "transport-block-size": Correction(
        lambda scenario: scenario.frame.k != scenario.frame.k_rounded_up,
        "the transport block size was rounded up, where TS 38.214 rounds to the nearest",
    ),
    "ofdm-estimator": Correction(
        lambda scenario: scenario.frame.on_grid and scenario.receiver.csi == "estimated",
        "the OFDM channel estimator had an earlier method, which failed under timing and frequency offsets",
    ),
}
#: No scenario or built-in scheme has this format. Only a user's own code can, and its fingerprint says so.
BLOCK_FLOATING_POINT = "block-floating-point"
BLOCK_FLOATING_POINT_REASON = "block floating point had a wider range than O-RAN's 16-bit samples allow"


def across_a_correction(where: object, reason: str) -> InputError:
    return InputError(
        f"The trials in {where} and these are from either side of a correction, and cannot be pooled: in the "
        f"older ones, {reason}. The older study still opens and plots. For corrected results, run it again "
        "in a new folder."
    )


def corrections_for(scenario: Scenario) -> list[str]:
    """The names of the corrections that change this scenario's trials."""
    return [name for name, correction in CORRECTIONS.items() if correction.touches(scenario)]


def reasons(names: Iterable[str]) -> str:
    later = "a later release has made the correction '{}'"
    return "; ".join(CORRECTIONS[n].reason if n in CORRECTIONS else later.format(n) for n in sorted(names))
