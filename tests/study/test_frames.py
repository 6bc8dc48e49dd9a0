"""Several frames in each drop."""

import numpy as np
import pytest
import tensorflow as tf

from cellfree_sionna import CellFreeLink, InputError, run_study
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.runner import Runner
from cellfree_sionna.study.running.stages import TracedPipeline
from tests.support import tiny


def test_a_drop_is_its_first_frame_and_others_of_the_same_deployment(tmp_path):
    scenario, frames = tiny(receiver__weights="equal"), 4
    study = run_study(scenario, tmp_path, "llsf", "lsfd", [0, 6], trials=2, frames=frames, seed=3)
    link = CellFreeLink(scenario, "llsf", "lsfd", "fast")
    # A link by itself computes all anew in each frame. With equal weights, no statistics enter its bits.
    send = tf.function(lambda snr_db, drop, seed: link(1, snr_db, deployment=drop, seed=seed))
    for (snr_db, trial), users in study.users.groupby(["snr_db", "trial"]):
        first = tf.constant([3, trial], tf.int64)
        later = tf.random.fold_in(first, tf.constant(14, tf.int64), alg="philox")
        seeds = [first] + [
            tf.random.fold_in(later, tf.constant(n, tf.int64), alg="philox") for n in (1, 2, 3)
        ]
        drop = link.channel.deploy(1, first)
        wrong = [np.not_equal(*send(tf.constant(snr_db, tf.float32), drop, seed)).any(2)[0] for seed in seeds]
        assert list(users.block_errors) == list(np.sum(wrong, 0)) and (users.blocks == frames).all()
    assert study.users.block_errors.between(1, frames - 1).any()
    assert list(study.final.trials) == [2, 2] and list(study.final.blocks) == [32, 32]
    with pytest.raises(InputError, match="frames is 4, not 2"):
        run_study(scenario, tmp_path, "llsf", "lsfd", 0, trials=2, frames=2, seed=3)


@pytest.mark.parametrize(
    "changes", [{"power__control": "max-min"}, {"frame__direction": "downlink"}], ids=["uplink", "downlink"]
)
def test_the_frames_of_a_drop_share_its_statistics(changes):
    """The SE is a function of those, and so stays that of the first frame. Drops differ in their links."""
    scenario = tiny(receiver__outer_iterations=1, **changes)
    job = Job.checked(scenario, "random:aps_per_user=2,llsf", None, 5, 0, "fast", frames=3)
    runner, task = Runner(job), [(trial, job.points) for trial in range(4)]
    several = runner.run(task)
    object.__setattr__(job, "frames", 1)
    lone = runner.run(task)
    assert len({record["links"][0] for record in lone}) > 1
    for three, one in zip(several, lone, strict=True):
        np.testing.assert_allclose(three["se"], one["se"], rtol=1e-5)
        assert three["links"] == 3 * one["links"] and three["max_users_per_ap"] == one["max_users_per_ap"]


def test_statistics_are_drawn_anew_when_the_serving_sets_change(monkeypatch):
    job = Job.checked(tiny(receiver__outer_iterations=1), "llr-m", "lsfd", 0, 0, "fast", 12)
    runner, calls, receive = Runner(job), [], TracedPipeline.receive

    def watched(self, frame, selection, statistics, coding):
        calls.append((selection.serving.numpy().tobytes(), statistics))
        return receive(self, frame, selection, statistics, coding)

    monkeypatch.setattr(TracedPipeline, "receive", watched)
    for trial in range(3):
        runner.run([(trial, job.points)])
    serving, statistics = zip(*calls, strict=True)
    shares = [statistics[n] is statistics[n - 1] for n in range(36)]
    assert list(shares) == [n % 12 > 0 and serving[n] == serving[n - 1] for n in range(36)]
    assert not all(shares[1:12] + shares[13:24] + shares[25:])


@pytest.mark.filterwarnings("ignore:.*the result rests on")
def test_a_file_gives_a_drop_other_realizations_of_its_own(tmp_path):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(2, 40, 5, 2, 4)) * np.array([1, 100])[:, None, None, None, None] + 0j
    np.save(tmp_path / "h.npy", h)
    files = {
        "network__channels": str(tmp_path / "h.npy"),
        "network__channel_axes": "drop,draw,ap,antenna,user",
    }
    pipeline = CellFreeLink(tiny(network__over_noise=True, **files), "all", "lsfd", "fast").pipeline
    for trial in range(4):
        drop = pipeline.drop(1, tf.constant([0, trial], tf.int64))
        later = (pipeline.realization(drop, tf.constant(number, tf.int64)) for number in range(1, 6))
        drawn = [realization.h for realization in (drop.first, *later)]
        assert len({bool(np.abs(each).mean() > 10) for each in drawn}) == 1
        assert len({each.numpy().tobytes() for each in drawn}) > 2


def test_the_tables_keep_the_order_in_which_the_schemes_were_given(tmp_path):
    selectors, receivers = ["llsf", "all"], ["lsfd", "centralized-ic"]
    final = run_study(tiny(), tmp_path, selectors, receivers, 0, 1).final
    assert final[["selector", "receiver"]].values.tolist() == [[s, r] for s in selectors for r in receivers]
