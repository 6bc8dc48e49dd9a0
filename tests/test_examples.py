"""The examples of a user's own layer."""

import re
import runpy

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.special import j0
from sionna.phy.utils import sim_ber

from tests.support import ROOT, normal, tiny

PATHS = sorted(ROOT.glob("examples/*.py"))
EXAMPLES = {path.stem: runpy.run_path(str(path)) for path in PATHS}
SCENARIO = tiny(receiver__outer_iterations=2, receiver__moment_draws=10)
pytestmark = pytest.mark.filterwarnings("ignore:The spectral efficiency comes from")


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_an_example_runs_in_sim_ber_has_an_se_and_is_saved(path, tmp_path):
    assert not re.search(r"\._(?!replace\()[a-z]|cellfree_sionna\.", path.read_text()), (
        "It needs a private name."
    )
    # Least squares cannot tell the users of one pilot apart.
    scenario = SCENARIO.replace({"frame.num_pilots": 4})
    link = EXAMPLES[path.stem]["link"](scenario, selector="llsf", decoder="fast")
    (low, high), _ = sim_ber(link, np.array([-10.0, 10.0]), 16, 1, verbose=False)
    assert low > 0.1 and high < low / 3
    details = link.details(2, 10.0, seed=1)
    assert np.all(np.isfinite(details.se) & (details.se > 0))
    link.save(tmp_path / "link.keras")
    classes = {name: value for name, value in EXAMPLES[path.stem].items() if isinstance(value, type)}
    loaded = keras.saving.load_model(tmp_path / "link.keras", classes)
    assert_allclose(loaded.details(2, 10.0, seed=1).llr, details.llr)


def test_zero_forcing_nulls_the_strongest_other_users():
    h = normal(np.random.default_rng(0), 1, 1, 4, 5) * [1, 1, 1, 10, 20]
    combiner = EXAMPLES["partial_zero_forcing"]["PartialZeroForcing"](2)
    gain = np.abs(combiner(h, h, None, np.ones((1, 1, 5), bool)).gain)
    assert gain[:3, 3:].max() < 1e-3 and gain[3, 4] < 1e-3 and gain.diagonal().min() > 0.1


def test_training_the_lsfd_exponent_raises_the_se():
    link, optimizer = EXAMPLES["trainable_lsfd"]["link"](SCENARIO, selector="all"), keras.optimizers.SGD(0.05)
    link.lsfd.exponent.assign(0.0)
    with tf.GradientTape() as tape:
        loss = -tf.reduce_mean(link.details(4, 10.0, seed=1).se)
    optimizer.apply(tape.gradient(loss, link.trainable_variables), link.trainable_variables)
    assert tf.reduce_mean(link.details(4, 10.0, seed=1).se) > -loss


def test_pilots_alternate_from_west_to_east():
    deployment = EXAMPLES["pilot_assignment"]["PilotsFromWestToEast"](SCENARIO).deploy(3)
    order = np.argsort(deployment.user_positions[..., 0])
    assert np.take_along_axis(deployment.pilot.numpy(), order, 1).tolist() == [[0, 1, 0, 1]] * 3


def test_an_aged_channel_has_jakess_correlation():
    channel = EXAMPLES["channel_ageing"]["AgeingChannel"](SCENARIO, 0.012)
    seen, h = channel(np.ones((400, 4, 32)), snr_db=30, active=[1, 0, 0, 0], seed=[1, 2])
    scale = np.sqrt(seen.gain[..., None, :1])
    aged, first = seen.y / scale / np.sqrt(seen.power[:, :1, None, None]), h[..., :1] / scale
    assert_allclose(
        np.mean(aged * np.conj(first), (0, 1, 2)), j0(0.024 * np.pi * np.arange(1, 33)), atol=0.06
    )


def test_least_squares_states_its_real_error():
    channel = EXAMPLES["least_squares"]["LeastSquaresChannel"](SCENARIO)
    seen, h = channel(np.ones((2000, 4, 1)), channel.deploy(seed=1), 10.0, seed=2)
    assert_allclose(
        np.var(seen.h_hat - h, 0), np.einsum("lknn->lnk", seen.error_covariance[0]).real, rtol=0.1
    )


def test_the_reflected_channel_keeps_the_gain_and_has_heavier_tails():
    channel = EXAMPLES["reflecting_surface"]["ReflectedChannel"](SCENARIO)
    seen, h = channel(np.ones((4000, 4, 1)), channel.deploy(seed=1), seed=2)
    power = np.abs(h) ** 2 / seen.gain[:, :, None]
    assert np.mean(power) == pytest.approx(1, abs=0.02)
    # Rayleigh fading has 2, and four elements that carry half the power add 2/4 · (1/2)².
    assert np.mean(power**2) == pytest.approx(2.125, abs=0.07)


def test_clipped_llrs_reach_the_decoder():
    llr = EXAMPLES["clipping_demapper"]["link"](SCENARIO, decoder="fast").details(2, 20.0).llr
    assert np.abs(llr).max() == 4
