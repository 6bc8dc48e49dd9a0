"""Links and studies on a grid."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

from cellfree_sionna import CellFreeChannel, CellFreeLink, Scenario, run_study
from cellfree_sionna.channel.response import frequency_response
from cellfree_sionna.errors import InputError
from cellfree_sionna.numerics.seeds import as_seed
from cellfree_sionna.scenario.template import as_toml
from tests.support import normal, tiny, view_of


def umi(**changes):
    """4 APs and 3 users on 2 pilots, with 12 subcarriers."""
    sizes = {"network.num_aps": 4, "network.num_users": 3, "network.side_m": 150, "frame.num_pilots": 2}
    sizes |= {"frame.num_subcarriers": 12, "frame.bits_per_symbol": 2}
    return Scenario.load("umi", sizes | {key.replace("__", "."): value for key, value in changes.items()})


def test_the_frequency_response_is_sionnas():
    rng = np.random.default_rng(0)
    a, tau = tf.constant(normal(rng, 2, 3, 2, 4, 2, 5, 14)), tf.constant(rng.uniform(0, 2e-6, (2, 3, 4, 5)))
    expected = cir_to_ofdm_channel(subcarrier_frequencies(11, 30e3, "double"), a, tau)
    np.testing.assert_allclose(frequency_response(a, tau, umi(frame__num_subcarriers=11).frame), expected)


def test_a_slot_depends_on_its_seed_alone_and_leaves_the_global_generator():
    channel = CellFreeChannel(umi(channel__model="uma", network__ap_height_m=25))
    state = config.tf_rng.state.numpy()
    graph = tf.function(lambda seed: channel.draw_drops(1, seed)[1], autograph=False)
    first = graph(as_seed(0)).numpy()
    with ThreadPoolExecutor(3) as pool:
        again = list(pool.map(lambda seed: graph(as_seed(seed)), [1, 0, 2, 0, 0]))
    assert [np.array_equal(first, h) for h in again] == [False, True, False, True, True]
    np.testing.assert_allclose(channel.draw_drops(1, as_seed(0))[1], first, atol=1e-3 * abs(first).max())
    np.testing.assert_array_equal(config.tf_rng.state, state)


def test_the_gains_are_the_mean_power_and_the_errors_are_as_stated():
    view, h, _ = view_of(umi(frame__streams_per_user=2, channel__indoor_probability=0.3), 10.0, batch=24)
    slot = view.observation
    assert np.mean(np.mean(abs(h) ** 2, (2, 4)) / slot.gain) == pytest.approx(1, abs=0.1)
    assert np.mean(abs(slot.h_hat - h) ** 2 / slot.error_variance) == pytest.approx(1, abs=0.15)
    snr_db = 10 * np.log10(0.5 * np.sum(slot.gain * slot.power[:, None], 2))
    np.testing.assert_allclose(snr_db.mean(1), 10, atol=1e-3)


def test_block_fading_with_true_channels_has_the_flat_frames_se():
    flat = tiny(receiver__csi="genie", receiver__moment_draws=60, frame__num_data_symbols=24)
    grid = flat.model_dump(exclude_unset=True)
    grid["frame"] = {"num_subcarriers": 2, "num_pilots": 2}
    found = [
        CellFreeLink(scenario, "all", "centralized-ic", "fast").details(2, 5.0, seed=1)
        for scenario in (flat, Scenario.checked(grid))
    ]
    np.testing.assert_allclose(found[0].se * 26, found[1].se * 28, rtol=1e-3)


@pytest.mark.parametrize("receiver", ["decode-first", "centralized-ic:basis=eigen:bits=4"])
def test_receivers_that_quantise_run_on_a_grid_in_a_study(tmp_path, receiver):
    final = run_study(
        umi(frame__streams_per_user=2, frame__num_pilots=6), tmp_path, "all", receiver, [20], 2
    ).final
    assert final.ber.item() < 0.05 and final.fronthaul_bits.item() > 0


@pytest.mark.parametrize("selector", ["llr-m", "sinr-target", "dcc"])
def test_users_of_two_antennas_are_decoded_and_silent_ones_are_not_served(selector):
    scenario = umi(frame__streams_per_user=2, frame__num_pilots=3, network__num_ap_antennas=4)
    found = CellFreeLink(scenario, selector, "adaptive-ic", "fast").details(1, 30.0, active=[1, 0, 1], seed=1)
    assert found.bits.shape == (1, 3, 288) and found.bits.numpy().any()
    np.testing.assert_array_equal(found.bits_hat[-1], found.bits)
    np.testing.assert_array_equal(np.any(found.serving[0], 0), [True, False, True])


def test_a_long_frame_is_a_transport_block():
    scenario = tiny(network__num_users=2, frame__num_data_symbols=4500, frame__bits_per_symbol=4)
    link = CellFreeLink(scenario, "llr-m", "soft-ic", "fast")
    bits, bits_hat = link(1, 25.0, seed=1)
    assert link.encoder.num_cbs == 2 and bits.shape[2] == scenario.frame.k == link.encoder.tb_size
    np.testing.assert_array_equal(bits_hat, bits)


def test_a_study_counts_what_the_link_gets_wrong_and_resumes(tmp_path):
    scenario, options = umi(), {"selectors": "llsf", "receivers": "centralized-ic", "snr_db": -6.0}
    study = run_study(scenario, tmp_path, trials=2, **options)
    link = CellFreeLink(study.scenario, "llsf", "centralized-ic", "fast")
    wrong = sum(np.sum(np.not_equal(*link(1, -6.0, seed=[0, trial]))) for trial in range(2))
    assert study.final.bit_errors.item() == pytest.approx(wrong, abs=3) and wrong > 20
    assert run_study(scenario, tmp_path, trials=2, **options).final.equals(study.final)


def test_the_printed_scenario_loads_and_a_new_grid_sets_its_data_symbols(tmp_path):
    (tmp_path / "umi.toml").write_text(as_toml(scenario := Scenario.load("umi")), "utf-8")
    assert Scenario.load(tmp_path / "umi.toml") == scenario
    stored = Scenario.checked(scenario.model_dump(mode="json"))
    assert stored.replace({"frame.pilot_symbols": "3"}).frame.n == 13 * 48 * 4


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("small", {"channel.speed_m_s": 30}, "speed_m_s has no effect"),
        ("small", {"frame.pilot_symbols": [1]}, "pilot_symbols has no effect without a grid"),
        ("small", {"receiver.known_phase": True}, "known_phase has no effect"),
        ("small", {"channel.diffraction": True}, "diffraction has no effect"),
        ("small", {"channel.model": "umi"}, "needs a grid"),
        ("munich", {"channel.model": "rician", "network.scene": "etoile"}, "scene has no effect"),
        ("umi", {"channel.shadowing_db": 8}, "shadowing_db has no effect"),
        ("umi", {"frame.num_data_symbols": 128}, "num_data_symbols has no effect"),
        ("umi", {"frame.pilot_symbols": [2, 14]}, "from 0 to 13"),
        ("umi", {"frame.num_pilots": 49}, "do not fit"),
        ("umi", {"frame.num_subcarriers": 600, "frame.coderate": 0.94}, "transport block"),
        ("umi", {"network.user_positions": [[5, 5, 0]]}, "above 1 m"),
    ],
)
def test_settings_that_do_not_go_together(name, changes, cause):
    with pytest.raises(InputError, match=cause):
        Scenario.load(name, changes)


def test_a_grid_that_cannot_fit_and_a_flat_receiver_are_refused(tmp_path):
    huge = {"network.num_aps": 4000, "network.num_users": 500, "frame.num_subcarriers": 3276}
    with pytest.raises(InputError, match="GB of memory"):
        run_study(Scenario.load("umi", huge), tmp_path)
    with pytest.raises(InputError, match="jed"):
        run_study("umi", tmp_path, receivers="jed")
