"""`centralized-ic:combiner=`, against the textbook's vectors in a plain loop."""

import numpy as np
import pytest
import tensorflow as tf

from cellfree_sionna import CellFreeLink, Scenario, spectral_efficiency
from cellfree_sionna.numerics.links import Links
from cellfree_sionna.processing.central import Central
from cellfree_sionna.schemes.registry import RECEIVERS
from cellfree_sionna.signals.frame import UnitNoiseFrame
from tests.support import normal, tiny, view_of


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("combiner", ["mmse", "p-mmse", "p-rzf", "centralized-mr"])
def test_the_vectors_follow_the_variances_that_cancelling_leaves(combiner, on_grid):
    rng, serving = np.random.default_rng(0), np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]], bool)
    h, error = normal(rng, 3, 2, 4, 5 if on_grid else 1), rng.uniform(0, 1, (3, 2, 4, 5 if on_grid else 1))
    power, variance = rng.uniform(0.5, 2, 4), rng.uniform(0.05, 1, 4)
    covariance = error[..., 0].transpose(0, 2, 1)[..., None] * np.eye(2, dtype=complex)
    parts = normal(rng, 3, 2, 5), *((h, error) if on_grid else (h[..., 0], covariance)), power
    frame = UnitNoiseFrame.of(*(tf.constant(part[None]) for part in parts))
    central = Central(frame, Links.of(tf.constant(serving[None])), serves_everyone=False)
    gain = central.parallel(tf.constant(variance[None]), combiner).gain.numpy().reshape(4, 4, -1)
    for user, channel in np.ndindex(4, h.shape[3]):
        g = h[serving[:, user], :, :, channel].reshape(-1, 4) * np.sqrt(power)
        among = serving[serving[:, user]].any(0) | (combiner == "mmse")
        noise = 1 + error[serving[:, user], :, :, channel].reshape(-1, 4) @ (power * among) * (
            combiner != "p-rzf"
        )
        matrix = (g * variance * among) @ g.conj().T + np.diag(noise)
        vector = g[:, user] if combiner == "centralized-mr" else np.linalg.solve(matrix, g[:, user])
        expected, found = vector.conj() @ g, gain[user, :, channel]
        np.testing.assert_allclose(found / found[user], expected / expected[user], atol=1e-4)


def test_the_se_is_that_of_spectral_efficiency():
    view, h, _ = view_of(tiny(), selector="llsf:aps_per_user=1.5")
    seen, rates = view.observation, set()
    for name in ("mmse", "p-mmse", "p-rzf", "mr"):
        scheme = RECEIVERS.parse(f"centralized-ic:combiner={name}")
        arguments = h, seen.h_hat, seen.error_covariance[0], view.serving[0], seen.power[0]
        se = spectral_efficiency(
            *arguments, num_pilots=0, coherence_length=1, combiner=scheme.central_combiner
        )
        np.testing.assert_allclose(np.log2(1 + scheme(view)(None).sinr[0]), se, rtol=1e-3)
        rates.add(round(float(np.sum(se)), 3))
    assert len(rates) == 4


def test_a_link_on_a_grid_cancels_with_another_combiner():
    grid = Scenario.load("small", {"network.num_users": 3, "frame.num_subcarriers": 12})
    bits, bits_hat = CellFreeLink(grid, "all", "centralized-ic:combiner=p-rzf", "fast")(1, 30.0)
    np.testing.assert_array_equal(bits, bits_hat)
