from itertools import pairwise

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from sionna.phy.mimo import LinearDetector

from cellfree_sionna.processing import central
from cellfree_sionna.schemes.receivers.centralized import centralized_ic
from cellfree_sionna.schemes.receivers.jed import Problem, data_box
from cellfree_sionna.schemes.receivers.mb_df import run_branches
from cellfree_sionna.schemes.receivers.sionna_detectors import sionna_lmmse, sionna_mmse_pic
from tests.support import tiny, view_of

pytestmark = pytest.mark.usefixtures("double")


def stacked(view, aps=slice(None)):
    """y, H and the covariance of noise and estimation error, over the antennas of `aps`."""
    y, h, error, power = (part[0].numpy() for part in view.observation[:4])
    noise = np.einsum("k,lkmn->lmn", power, error) + np.eye(2)
    return np.concatenate(y[aps]), np.concatenate(h[aps]) * np.sqrt(power), block_diag(*noise[aps])


@pytest.mark.parametrize("bits", [2, 4])
def test_the_first_pass_is_sionnas_linear_detector(bits):
    view, _, _ = view_of(tiny(frame__bits_per_symbol=bits))
    y, h, noise = stacked(view)
    theirs = LinearDetector("lmmse", "bit", "app", "qam", bits)(y.T, h[None], noise[None])
    for receiver in (centralized_ic, sionna_lmmse, sionna_mmse_pic):
        assert_allclose(
            receiver(view)(None).llr[0], np.transpose(theirs, [1, 0, 2]).reshape(4, -1), atol=1e-3, rtol=1e-4
        )


@pytest.mark.parametrize("selector", ["all", "llsf:aps_per_user=2"])
def test_each_user_gets_the_mmse_filter_of_its_own_aps(selector):
    view, _, _ = view_of(tiny(), selector=selector)
    v = np.array([0.1, 1.0, 0.5, 0.01])
    found = view.central.parallel(tf.constant(v[None]))
    for user in range(4):
        y, h, noise = stacked(view, view.serving[0, :, user].numpy())
        w = np.linalg.solve(h * v @ h.conj().T + noise, h[:, user]).conj()
        assert_allclose(found.z[0, user] / found.gain[0, user, user], w @ y / (w @ h[:, user]), rtol=1e-2)


@pytest.mark.parametrize(("selector", "users"), [("all", 4), ("llsf", 4), ("all", 33)])
def test_one_branch_is_plain_successive_cancellation(selector, users):
    view, _, _ = view_of(tiny(network__num_users=users), 0.0, selector=selector)
    order = np.argsort(-view.central.parallel().cancel().sinr()[0])
    points, decided = view.demapper.points, np.zeros((users, 32), complex)
    for turn, user in enumerate(order):
        y, h, noise = stacked(view, view.serving[0, :, user].numpy())
        rest = h[:, order[turn:]]
        z = np.linalg.solve(rest @ rest.conj().T + noise, h[:, user]).conj() @ (y - h @ decided)
        decided[user] = points[np.abs(z[:, None] - points).argmin(1)]
    assert_allclose(run_branches(view, None, 1).decided[0, 0], decided)


def test_more_branches_never_raise_the_residual():
    view, _, _ = view_of(tiny(), 0.0, batch=4)
    least = [np.min(run_branches(view, None, number).residual, 0) for number in (1, 2, 4, 8)]
    assert all((more <= fewer + 1e-9).all() for fewer, more in pairwise(least))
    assert least[-1].sum() < least[0].sum()


def test_jed_lowers_its_objective_and_the_channel_error():
    view, h_true, _ = view_of(tiny(frame__num_data_symbols=128), 20.0, batch=8)
    problem, box = Problem.of(view, 2.0), data_box(view, None)
    h = pilot_only = central.stacked(view.serving, view.frame.h[..., 0])
    data = tf.zeros([8, 4, 128], h.dtype)
    objectives = [problem.objective(h, data)]
    for _ in range(3):
        data = problem.improve_data(h, data, box, 8)
        objectives.append(problem.objective(h, data))
        h = problem.improve_channel(h, data, 4)
        objectives.append(problem.objective(h, data))
    assert (np.diff(objectives, axis=0) < 0).all()
    truth = (h_true * np.sqrt(view.observation.power)[:, None, None]).reshape(h.shape)
    assert np.linalg.norm(h - truth) < 0.8 * np.linalg.norm(pilot_only - truth)
