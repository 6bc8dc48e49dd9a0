"""Studies of a user's own links."""

import gc
import pickle
import weakref

import cloudpickle
import numpy as np
import pytest
import tensorflow as tf
from pandas.testing import assert_frame_equal

from cellfree_sionna import CellFreeChannel, CellFreeLink, InputError, LocalMMSECombiner, run_study
from cellfree_sionna.study.running.job import Job
from cellfree_sionna.study.running.links import OwnLink
from cellfree_sionna.study.running.probes import take_fingerprint
from cellfree_sionna.study.running.remote import arrived
from cellfree_sionna.study.running.workers import Runners
from cellfree_sionna.study.storage.merge import merge_studies
from tests.study.test_identity import contents
from tests.support import tiny

USERS = "network.num_users"


class Blend(LocalMMSECombiner):
    """Maximum ratio at a share of 1."""

    def __init__(self):
        super().__init__()
        self.share = self.add_weight(shape=(), initializer="zeros")

    def combining_vectors(self, h_hat, *others):
        share = tf.cast(self.share, h_hat.dtype)
        return share * h_hat + (1 - share) * super().combining_vectors(h_hat, *others)


def blended(share=1.0, selector="llsf", **options):
    link = CellFreeLink(tiny(), selector, "lsfd", "fast", combiner=Blend(), **options)
    link.combiner.share.assign(share)
    return link


class Regularized(LocalMMSECombiner):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.regularizer = 1.0

    def combining_vectors(self, h_hat, *_):
        loading = self.regularizer * tf.eye(h_hat.shape[-2], dtype=h_hat.dtype)
        return tf.linalg.solve(h_hat @ tf.linalg.adjoint(h_hat) + loading, h_hat)


def make(scenario, regularizer=1.0, selector="all"):
    combiner = Regularized()
    combiner.regularizer = regularizer
    return CellFreeLink(scenario, selector, "lsfd", "fast", combiner=combiner)


def test_a_swept_link_gives_its_own_counts_and_only_it_resumes(tmp_path):
    def run(factor, regularizers):
        links = {"mine": lambda scenario, regularizer: make(scenario, factor * regularizer)}
        sweep = {USERS: [3], "regularizer": regularizers}
        return run_study(tiny(), tmp_path, snr_db=5, trials=3, links=links, sweep=sweep)

    study, link = run(1, [0.5]), make(tiny(network__num_users=3), 0.5)
    errors = [np.not_equal(*link(1, 5.0, seed=[0, trial])).sum() for trial in range(3)]
    assert study.swept == ["link", USERS, "regularizer"]
    assert list(study.trials.bit_errors) == errors and any(errors)
    with pytest.raises(InputError, match=r"regularizer = 0\.5: .* code that gives other results"):
        run(1.1, [2])


@pytest.mark.usefixtures("made_up_trials")
def test_a_sweep_of_links_resumes_and_compares_and_holds_few_links(tmp_path):
    alive, most = weakref.WeakSet(), []

    def counted(scenario, regularizer):
        alive.add(link := make(scenario, regularizer, "llsf"))
        return link

    def run(folder, trials, regularizers, **options):
        sweep = {USERS: [2, 3], "regularizer": regularizers}
        links = {"A": counted, "B": make}
        return run_study(
            tiny(), tmp_path / folder, snr_db=None, trials=trials, links=links, sweep=sweep, **options
        )

    def count_links(settled):
        if settled in (0, 16):
            gc.collect()
            most.append(len(alive))

    whole = run("whole", 2, [1, 2.5], progress=count_links)
    assert len(most) == 2 and max(most) <= 1
    run("resumed", 1, [2.5])
    assert_frame_equal(run("resumed", 2, [1, 2.5]).summary, whole.summary)
    assert whole.compare("A", "B", "se_mean")[[USERS, "regularizer"]].values.tolist() == [
        [2, 1],
        [2, 2.5],
        [3, 1],
        [3, 2.5],
    ]


@pytest.mark.usefixtures("made_up_trials")
def test_links_that_would_mislead_are_warned_of(tmp_path):
    sizes = {"spread": make(tiny()), "one site": make(tiny(network__num_aps=1))}
    with pytest.warns(UserWarning, match="network.num_aps will vary at a fixed SNR"):
        run_study(sizes, tmp_path / "sizes", snr_db=5, trials=1)
    with pytest.warns(UserWarning, match="does not have the swept value of network.num_users"):
        run_study(
            tiny(), tmp_path / "deaf", trials=1, links={"a": lambda _: sizes["spread"]}, sweep={USERS: [2]}
        )


@pytest.mark.slow
def test_a_link_with_trained_weights_gives_the_counts_of_what_it_has_learnt(tmp_path):
    links = {"=MR": blended(), "MMSE": CellFreeLink(tiny(), "llsf", "lsfd", "fast")}
    study = run_study(links, tmp_path / "links", snr_db=8, trials=12)
    stock = run_study(tiny(receiver__combiner="mr"), tmp_path / "stock", "llsf", "lsfd", 8, 12)
    mine = study.trials[study.trials.link == "=MR"]
    assert list(mine.bit_errors) == list(stock.trials.bit_errors)
    np.testing.assert_allclose(mine.se_mean, stock.trials.se_mean, rtol=1e-3)
    assert list(study.compare("=MR", "MMSE", "se_mean").lower) == ["first"]
    assert "\n'=MR," in (study.folder / "summary.csv").read_text()


@pytest.mark.usefixtures("made_up_trials")
def test_only_the_same_link_resumes_or_merges(tmp_path):
    def run(link, folder="first", trials=4, seed=0):
        return run_study({"mine": link}, tmp_path / folder, snr_db=0, trials=trials, seed=seed)

    run(blended(), trials=2)
    assert_frame_equal(run(blended()).summary, run(blended(), "whole").summary)
    others = {"other weights": blended(0.5), "llsf / lsfd": blended(selector="all")}
    for number, (cause, link) in enumerate(others.items()):
        other, before = run(link, f"other {number}", seed=1).folder, contents(tmp_path)
        with pytest.raises(InputError, match=f"link = 'mine'.*{cause}"):
            run(link)
        with pytest.raises(InputError, match=cause):
            merge_studies([tmp_path / "first", other], tmp_path / "both")
        assert contents(tmp_path) == before


@pytest.mark.usefixtures("made_up_trials")
def test_a_link_reaches_a_worker_whole_or_says_why_not():
    def sent(link):
        job = Job.of_link(link, [0.0], 0, 1)
        job.fingerprints[job.pairs[0]] = take_fingerprint(job, Runners(), job.pairs[0])
        return arrived(pickle.loads(cloudpickle.dumps(job))).job.link.model

    link = blended(0.25)
    link.combiner.regularizer = 1000
    combiner = sent(OwnLink.given(link)).combiner
    assert combiner is not link.combiner and combiner.share.numpy() == 0.25 and combiner.regularizer == 1000
    link.combiner.regularizer = tf.constant(1000.0, tf.float64)
    with pytest.raises(InputError, match="arrived there with code that gives other results"):
        sent(OwnLink.given(link))
    unsaveable = {"selector": lambda y, h, c, gain, power: gain > 0, "regularizer": 3}
    with pytest.raises(InputError, match="cannot run on workers, since it cannot be saved"):
        sent(OwnLink.given(make(tiny(), **unsaveable)))
    assert sent(OwnLink.made_by(make, tiny(), unsaveable)).combiner.regularizer == 3


@pytest.mark.usefixtures("made_up_trials")
def test_an_own_channel_on_given_positions_resumes(tmp_path):
    class Mine(CellFreeChannel):
        pass

    scenario = tiny(network__ap_positions=np.arange(10.0).reshape(5, 2))
    for trials in (1, 2):
        link = CellFreeLink(scenario, "all", "lsfd", "fast", channel=Mine(scenario))
        assert list(run_study({"mine": link}, tmp_path, trials=trials).final.trials) == [trials]


def test_a_failure_inside_a_layer_names_the_link_the_layer_and_the_cause(tmp_path):
    class Broken(LocalMMSECombiner):
        def combining_vectors(self, *_):
            raise ValueError("no vectors today")

    link = CellFreeLink(tiny(), "all", "lsfd", "fast", combiner=Broken())
    with pytest.raises(
        InputError, match=r"link = 'mine'.*Broken.combining_vectors: ValueError: no vectors today$"
    ):
        run_study({"mine": link}, tmp_path)


def test_bad_links_are_named(tmp_path):
    class Wrapped(CellFreeLink):
        def call(self, batch_size, snr_db=None):
            return super().call(batch_size, snr_db - 3)

    link = blended()
    for links, options, cause in (
        (link, {}, "a link without a name"),
        ({}, {}, "links by name"),
        ({"": link}, {}, "name must have"),
        ({"a": "small"}, {}, "must be a CellFreeLink"),
        ({"a": link}, {"selectors": "all", "sweep": {"frame.mcs": [1]}}, "out selectors and sweep.*links="),
        ({"a": make}, {}, "needs a scenario"),
        (tiny(), {"links": {"a": link}}, "must hold functions"),
        (tiny(), {"links": {"a": lambda scenario: None}}, "must be a CellFreeLink, not None"),
        (tiny(), {"links": {"a": make}, "decoder": "sionna"}, "Leave out decoder"),
        (tiny(), {"links": {"a": make}, "sweep": {"depth": [1]}}, "depth = 1.*as a keyword"),
        (tiny(), {"links": {"a": make}, "sweep": {"ber": [1]}}, "have a column 'ber'"),
        (tiny(), {"links": {"a": make}, "sweep": {"regularizer": [make]}}, "sweep their names"),
        (tiny(), {"links": {"a": make}, "sweep": {"regularizer": [np.nan]}}, "must be a number"),
        (tiny(), {"links": {"a": make, "b": make}, "sweep": {"regularizer": range(501)}}, "1,000 links"),
        ({"a": Wrapped(tiny())}, {}, "would pass by what Wrapped does"),
    ):
        with pytest.raises(InputError, match=cause):
            run_study(links, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
