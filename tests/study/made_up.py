"""Studies of made-up records, for tests that need no simulation."""

from cellfree_sionna.study import store
from cellfree_sionna.study.header import Header
from tests.support import tiny


def record(trial=0, errors=3, selector="llsf", receiver="soft-ic"):
    key = {"selector": selector, "receiver": receiver, "snr_db": 0.0, "seed": 0, "trial": trial, "users": 4}
    counts = {"bit_errors": errors, "block_errors": min(errors, 1), "links": 8, "max_users_per_ap": 2}
    costs = {"fronthaul": [100, 200, 300], "decodings": [4, 8, 12], "se": [1, 2, 3, 4], "se_frame": [3] * 4}
    return key | {name: [count] * 3 for name, count in counts.items()} | costs


def write(folder, records, scenario=None):
    with store.writing(folder) as writer:
        writer.begin(Header.new(scenario or tiny(), 0, "fast"))
        writer.add(records)
    return folder
