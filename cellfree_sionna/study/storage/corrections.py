"""Corrections that changed the trials of some scenarios. Trials from before and after one never pool."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...errors import InputError
from ...scenario import Scenario
from ...scenario.dataset import passes_implied_gaps


class Correction(NamedTuple):
    touches: Callable[[Scenario], bool]
    reason: str


class SchemeCorrection(NamedTuple):
    touches: Callable[[Scenario, str], bool]
    reason: str


_FITTED_AND_SCORED_ALIKE = (
    "the optimised powers were fitted to the same channel realizations that gave their SE"
)
#: Studies store these names, so they never change. Formats 1 and 2 are older than all of them.
CORRECTIONS = {
    "tr38901-distance": Correction(
        lambda scenario: scenario.channel.urban,
        "the path loss of TR 38.901 took the horizontal distance for the 3-D one",
    ),
    "transport-block-size": Correction(
        lambda scenario: scenario.frame.k_rounded_to_even != scenario.frame.k_rounded_up,
        "the transport block size was rounded up, where TS 38.214 rounds to the nearest",
    ),
    "ofdm-estimator": Correction(
        lambda scenario: scenario.frame.on_grid and scenario.receiver.csi == "estimated",
        "the OFDM channel estimator had an earlier method, which failed under timing and frequency offsets",
    ),
    "transport-block-tie": Correction(
        lambda scenario: scenario.frame.k != scenario.frame.k_rounded_to_even,
        "a tie in the transport block size was rounded to even, where TS 38.214 rounds up",
    ),
    "whole-circular-buffer": Correction(
        lambda scenario: not scenario.frame.fits_sionna,
        "the lowest code rates repeated bits before the circular buffer of TS 38.212 was used up",
    ),
    "ray-tracing": Correction(
        lambda scenario: scenario.network.scene is not None,
        "the ray tracer counted some reflections more than once, and missed diffracted and scattered paths",
    ),
    "netcdf-missing-values": Correction(
        passes_implied_gaps,
        "NetCDF's default fill for integers, and values outside a valid range, were simulated as channels",
    ),
    "optimised-uplink-powers": Correction(
        lambda scenario: scenario.power.control != "fractional", _FITTED_AND_SCORED_ALIKE
    ),
}
#: Corrections that touch only some receivers, so that a folder's other trials still resume. Each tells from
#: the scenario and the receiver's text, in lower case and without spaces.
SCHEME_CORRECTIONS = {
    "decode-first-request": SchemeCorrection(
        lambda _, receiver: (
            receiver.partition(":")[0] == "decode-first" and "aps=0" not in receiver.split(":")
        ),
        "decode-first's first request depended on a check of bits that had not yet arrived",
    ),
    "optimised-downlink-powers": SchemeCorrection(
        lambda scenario, receiver: scenario.frame.direction == "downlink" and ":power=max-min" in receiver,
        _FITTED_AND_SCORED_ALIKE,
    ),
}


def across_a_correction(where: object, reason: str) -> InputError:
    return InputError(
        f"The trials in {where} and these are from either side of a correction, and cannot be pooled: in the "
        f"older ones, {reason}. The older study still opens and plots. For corrected results, run it again "
        "in a new folder."
    )


def corrections_for(scenario: Scenario) -> list[str]:
    """The names of the corrections that change this scenario's trials."""
    return [name for name, correction in CORRECTIONS.items() if correction.touches(scenario)]


def scheme_corrections(scenario: Scenario, selector: str, receiver: str) -> list[str]:
    """The names of those that change the trials of this pair of schemes. None has yet touched a selector."""
    text = "".join(receiver.lower().split())
    return [name for name, correction in SCHEME_CORRECTIONS.items() if correction.touches(scenario, text)]


def reasons(names: Iterable[str]) -> str:
    known = {name: correction.reason for name, correction in (CORRECTIONS | SCHEME_CORRECTIONS).items()}
    return "; ".join(
        known.get(name, f"a later release has made the correction '{name}'") for name in sorted(names)
    )
