"""How much memory a trial needs, and how many fit at once."""

import os

from ..errors import InputError
from ..scenario import Scenario
from ..scenario.limits import available_bytes
from ..schemes.registry import Scheme
from .job import Job

#: Python, TensorFlow and the traced graphs
PROCESS_BYTES = 1.2e9
#: Links per user allowed for the share rules, which use about 13 on `paper`, and for users' own selectors
_SHARE_LINKS = 25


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
    return (
        aps * users * (400 + 110 * size**2)
        + links * 100 * (users + frame.n)
        + branches * users * (100 * users + frame.num_data_symbols * 2**frame.bits_per_symbol * 60)
        + aps * size * frame.coherence_length * 80
    )


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def trials_at_once(job: Job, processes: int | None = None) -> int:
    """As many as there are cores or `processes`, and as fit. A job that cannot fit is refused."""
    need, free, network = trial_bytes(job), available_bytes(), job.scenario.network
    total = (need + PROCESS_BYTES) * (processes or 1)
    if total > free:
        remedy = (
            "fewer workers" if need + PROCESS_BYTES <= free else "a sparser selector or a smaller network"
        )
        raise InputError(
            f"{network.num_aps} APs and {network.num_users} users need about {total / 1e9:,.1f} GB of memory "
            f"with these schemes, and {free / 1e9:,.1f} GB is free. Use {remedy}."
        )
    return processes or max(1, min(usable_cores(), int((free - PROCESS_BYTES) // need)))
