"""`decode-first`: the APs deliver what they can decode, and the CPU asks only for the rest.

The steps are in `schemes/decode_first/`. Local decoding beside compressed forwarding is due to Sanderovich,
Somekh, Poor and Shamai (arXiv:0805.4620), and Marsch and Fettweis (arXiv:1002.3356) compare such schemes
under a constrained backhaul. Only the protocol of requests is ours.
"""

from typing import Annotated

from ...errors import InputError
from ...numerics.control_flow import under_xla
from ...processing.fronthaul.carrier import Budget
from ...processing.options import MOST, Bits, within
from ...signals.feedback import Detection, Detector
from ...signals.observation import Slot
from ..decode_first.delivery import DecodingAps, strongest_links
from ..decode_first.outputs import request_outputs
from ..decode_first.residuals import request_residuals
from ..traits import DEMAPPING, Setup, built_in
from ..view import View


def _obstacle(setup: Setup, **_: object) -> str | None:
    reason = "it hands the CPU decoded bits in place of LLRs, which HARQ's soft buffer must not add up"
    return f"{reason}. Set frame.max_transmissions = 1, or use another receiver" if setup.has_harq else None


@built_in(iterative=False, reads=(*DEMAPPING, "outer_iterations", "combiner"), obstacle=_obstacle)
def decode_first(
    view: View,
    *,
    bits: Bits = 2,
    requests: Annotated[int, within(0, 32)] = 6,
    price: Annotated[float, within(0, 1e6)] = 0.1,
    aps: Annotated[int, within(0, MOST)] = 12,
    capacity: Annotated[float, within(0, 1e15)] | None = None,
) -> Detector:
    """The APs and, after each request, the CPU run the scenario's outer iterations.

    Args:
        view: The frame.
        bits: Per real sample of a requested output. A request may add one.
        requests: The most rounds of requests after that for the decoded bits.
        price: The least SINR that a bit per real sample must add, in units of the code's Shannon limit,
            times the share of the users who are missing.
        aps: A user's candidates, who try to decode it, are its this many strongest links of the selector's.
        capacity: The most bits that an AP's link carries in a frame, both directions together, with those
            of the selector. Where the CPU can estimate the channels from the pilots, it then requests the
            APs' residual samples in place of their combiner outputs.
    """
    if under_xla():
        raise InputError("decode-first decides from the data what to compute, so it cannot run under XLA.")
    budget = None if capacity is None else Budget(view.fronthaul, capacity, view.selector_traffic)
    decoding_aps = DecodingAps(view, strongest_links(view, aps), budget)
    known = decoding_aps.deliver()
    if budget is not None and _estimates_follow_from_pilots(view):
        known, requested = request_residuals(view, decoding_aps, known, budget, bits, requests, price)
    elif aps == 0:
        raise InputError(
            "decode-first:aps=0 needs a capacity, and block fading that is estimated from pilots."
        )
    else:
        known, requested = request_outputs(view, decoding_aps, known, bits, requests, price)
    return lambda _: Detection(known.llr, serving=decoding_aps.claims | requested, decodings=known.decodings)


def _estimates_follow_from_pilots(view: View) -> bool:
    """They do not on a resource grid, for a genie, or where an AP knows the phase of a line of sight."""
    if isinstance(view.observation, Slot):
        return False
    return view.scenario.receiver.csi == "estimated" and not view.scenario.receiver.known_phase
