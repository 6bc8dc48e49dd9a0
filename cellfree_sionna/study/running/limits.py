"""How much memory a trial needs, and how many fit at once."""

import os
import sys

import psutil

from ...errors import InputError
from ...readers.limits import MEMORY_VARIABLE, available_bytes
from ...scenario import Scenario
from ...schemes.registry import Scheme
from .job import Job

#: Python, TensorFlow and the traced graphs
PROCESS_BYTES = 1.2e9
#: Links per user allowed for the share rules, which use about 13 on `paper`, and for users' own selectors
_SHARE_LINKS = 25
#: A drop's frames pass through this many SNRs together, and keep the LSFD statistics of each.
SNRS_AT_ONCE = 8


def _links_per_user(selector: Scheme, scenario: Scenario) -> float:
    """The links, or the candidates, that the work on a frame spans."""
    asked, num_aps = selector.options.get("aps_per_user"), scenario.network.num_aps
    if selector.name == "llr-m":
        return num_aps / 2
    if selector.name == "small-cell":
        return 1
    if selector.name == "all":
        return num_aps
    if selector.name == "dcc":
        return min(num_aps, 1 + num_aps * scenario.frame.num_pilots / scenario.network.num_users)
    return min(num_aps, asked if asked and selector.name != "llr-target" else _SHARE_LINKS)


def trial_bytes(job: Job) -> float:
    """An upper estimate of one trial's working memory. `benchmarks/memory.py` checks it."""
    network, frame = job.scenario.network, job.scenario.frame
    aps, users, size = network.num_aps, network.num_users, network.num_ap_antennas
    links = users * max(_links_per_user(selector, job.scenario) for selector in job.selectors.values())
    branches = max(receiver.options.get("branches", 1) for receiver in job.receivers.values())
    if frame.on_grid:
        return _slot_bytes(job.scenario, links * frame.streams_per_user, branches)
    users, links = users * frame.streams_per_user, links * frame.streams_per_user
    # Link adaptation may reach the highest MCS, and HARQ keeps a soft buffer of 5k values for each user.
    frame = frame.formats[-1]
    kept_per_pair = links * 12 * users + users * 20 * frame.k * (frame.max_transmissions > 1)
    kept_snrs = min(len(job.snrs_db), SNRS_AT_ONCE) if job.frames > 1 else 0
    return (
        kept_snrs * (aps * users * 16 * size**2 + len(job.pairs) * kept_per_pair)
        + aps * users * (400 + 110 * size**2)
        + links * 100 * (users + frame.n)
        + branches * users * (100 * users + frame.num_data_symbols * 2**frame.bits_per_symbol * 60)
        + aps * size * frame.coherence_length * 80
    )


def _slot_bytes(scenario: Scenario, links: float, branches: int) -> float:
    """The larger of drawing the channels and detecting, beside the channels and their estimates."""
    network, frame = scenario.network, scenario.frame
    size, streams = network.num_ap_antennas, network.num_users * frame.streams_per_user
    pairs = network.num_aps * size * streams
    # TR 38.901 has up to 400 rays per link.
    paths = 400 if scenario.channel.urban or scenario.channel.own_model else 64 if network.scene else 0
    slots = 2 if frame.direction == "downlink" else 1
    drawing = pairs * paths * slots * frame.num_ofdm_symbols * 40
    per_element = links * 60 * (streams + size**2 + 2**frame.bits_per_symbol) + branches * streams * (
        60 * streams + 60 * 2**frame.bits_per_symbol
    )
    return pairs * frame.coherence_length * 120 + max(drawing, per_element * frame.num_data_symbols)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def trials_at_once(job: Job, processes: int | None = None) -> int:
    """As many as there are cores or `processes`, and as fit. A job that cannot fit is refused."""
    # Where the trials run in this process, what it has loaded is no longer free, and is not needed again.
    is_loaded = not processes and "tensorflow" in sys.modules
    held = min(psutil.Process().memory_info().rss, PROCESS_BYTES) if is_loaded else 0
    need, free, network = trial_bytes(job), available_bytes(held=held), job.scenario.network
    total = (need + PROCESS_BYTES) * (processes or 1)
    if total > free:
        smaller = "network or grid" if job.scenario.frame.on_grid else "network"
        remedy = (
            "fewer workers" if need + PROCESS_BYTES <= free else f"a sparser selector or a smaller {smaller}"
        )
        raise InputError(
            f"{network.num_aps} APs and {network.num_users} users need about {total / 1e9:,.1f} GB of memory "
            f"with these schemes, and {free / 1e9:,.1f} GB is free. Use {remedy}, or set "
            f"{MEMORY_VARIABLE} to the gigabytes that the run may use."
        )
    return processes or max(1, min(usable_cores(), int((free - PROCESS_BYTES) // need)))
