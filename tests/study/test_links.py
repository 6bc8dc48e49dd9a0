"""Studies of a user's own links."""

import pickle

import cloudpickle
import numpy as np
import pytest
import tensorflow as tf
from pandas.testing import assert_frame_equal

from cellfree_sionna import CellFreeLink, InputError, LocalMMSECombiner, run_study
from cellfree_sionna.study.running.fingerprint import check_arrival, fingerprints
from cellfree_sionna.study.running.links import link_jobs
from cellfree_sionna.study.running.workers import Runners
from cellfree_sionna.study.storage.merge import merge_studies
from tests.study.made_up import MadeUpRunner
from tests.study.test_identity import contents
from tests.support import tiny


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
    ((_, job),) = link_jobs({"mine": blended(0.25)}, 0, 0, 1, [])
    job.fingerprints.update(fingerprints(job, Runners()))
    arrived = pickle.loads(cloudpickle.dumps(job))
    assert arrived.link.model.combiner.share.numpy() == 0.25
    check_arrival(arrived, MadeUpRunner(arrived))
    job.link.model.combiner.added_later = 3
    job.fingerprints.update(fingerprints(job, Runners()))
    arrived = pickle.loads(cloudpickle.dumps(job))
    with pytest.raises(InputError, match=r"cannot run on workers.*other settings"):
        check_arrival(arrived, MadeUpRunner(arrived))
    ((_, job),) = link_jobs({"mine": blended(selector=lambda y, h, c, gain, power: gain > 0)}, 0, 0, 1, [])
    with pytest.raises(InputError, match="cannot run on workers"):
        pickle.loads(cloudpickle.dumps(job))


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
        ({"a": link}, {"selectors": "all", "sweep": {"frame.mcs": [1]}}, "Leave out selectors and sweep"),
        ({"a": Wrapped(tiny())}, {}, "would pass by what Wrapped does"),
    ):
        with pytest.raises(InputError, match=cause):
            run_study(links, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
