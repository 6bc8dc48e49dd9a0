"""Studies of made-up records, for tests that need no simulation."""

import numpy as np

from cellfree_sionna.study.storage import store
from cellfree_sionna.study.storage.header import Header
from tests.support import tiny


def record(trial=0, errors=3, selector="llsf", receiver="soft-ic"):
    key = {
        "selector": selector,
        "receiver": receiver,
        "snr_db": 0.0,
        "seed": 0,
        "trial": trial,
        "users": 4,
        "blocks": 4,
    }
    counts = {"bit_errors": errors, "block_errors": min(errors, 1), "links": 8, "max_users_per_ap": 2}
    costs = {"fronthaul": [100, 200, 300], "decodings": [4, 8, 12], "se": [1, 2, 3, 4], "se_frame": [3] * 4}
    return key | {name: [count] * 3 for name, count in counts.items()} | costs


def write(folder, records, scenario=None):
    with store.writing(folder) as writer:
        writer.begin(Header.new(scenario or tiny(), 0, "fast"))
        writer.add(records)
    return folder


class MadeUpRunner:
    """Stands in for `Runner`. Each user's blocks fail by a chance that falls with the SNR and the APs."""

    def __init__(self, job):
        self.job = job

    def run(self, task):
        return [self._record(trial, point) for trial, points in task for point in points]

    def probe(self, seed, trial, points):
        return {point: self._results(np.random.default_rng([seed, trial]), trial, point) for point in points}

    def _results(self, rng, trial, point):
        """A registered receiver is here a function of LLRs, the drop's number and the SNR."""
        llr, receiver = rng.normal(size=(2, 4, 16)), self.job.receivers[point.receiver]
        if self.job.link:
            llr = llr * getattr(self.job.link.model.combiner, "regularizer", 1)
        elif not receiver.built_in:
            llr = receiver.target(llr, trial, point.snr_db)
        se = rng.random(4)
        return {"serving": se > 0.5, "llr": llr, "se": se, "se_frame": se, "bit_errors": [0], "weights": []}

    def _record(self, trial, point):
        job, users = self.job, self.job.scenario.network.num_users
        rng = np.random.default_rng([job.seed, trial])
        chance = min(
            1, 10 ** (-(point.snr_db or 0) / 10) * len(point.selector) / job.scenario.network.num_aps
        )
        failed = (rng.random((job.frames, users)) < chance).sum(0)
        key = point._asdict() | {
            "seed": job.seed,
            "trial": trial,
            "users": users,
            "blocks": users * job.frames,
        }
        counts = {
            "bit_errors": [5 * failed.sum()],
            "block_errors": [failed.sum()],
            "links": [users * job.frames],
        }
        per_user = {"user_blocks": [job.frames] * users, "user_block_errors": failed, "se": rng.random(users)}
        return key | counts | per_user
