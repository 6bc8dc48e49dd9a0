"""The ADCs, the oscillators, the three-slope path loss, and users with several antennas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellfree_sionna import CellFreeChannel, CellFreeLink, LocalMMSECombiner, LSFDCombiner
from cellfree_sionna.errors import InputError
from tests.support import normal, tiny

GRID = {"frame__num_subcarriers": 8, "frame__num_ofdm_symbols": 5, "frame__pilot_symbols": [1]}
GRID |= {"receiver__moment_draws": 60}
SEED = 1
#: With equal gains an antenna's samples are nearly Gaussian, as the model of the ADCs takes them to be.
CROWD = {"network__num_aps": 2, "network__num_users": 12, "frame__num_pilots": 12}
CROWD |= {"network__gains_db": np.full((2, 12), -90.0), "hardware__adc_bits": 2}


def samples(*shape):
    return normal(np.random.default_rng(0), *shape).astype(np.complex64)


@pytest.mark.parametrize("changes", [{}, GRID])
@pytest.mark.parametrize(("bits", "distortion"), [(1, 1 - 2 / np.pi), (3, 0.03454)])
def test_the_adc_has_a_gain_of_one_and_maxs_distortion(bits, distortion, changes):
    y = samples(20, 5, 2, 400) * np.float32([[1], [300]])
    y = y.reshape(20, 5, 2, 50, 8) if changes else y
    out = CellFreeChannel(tiny(hardware__adc_bits=bits, **changes)).front_end(y, SEED).numpy()
    for sent, kept in zip(y.swapaxes(0, 2), out.swapaxes(0, 2), strict=True):
        assert np.vdot(sent, kept) / np.vdot(sent, sent) == pytest.approx(1, abs=0.01)
        assert np.var(kept - sent) / np.var(sent) == pytest.approx(distortion / (1 - distortion), rel=0.04)
    in_time = np.fft.ifft(out[0, 0, 0]) if changes else out[0, 0, 0]
    assert len(np.unique(in_time.real.round(4))) == 2**bits


def test_behind_adcs_the_stated_noise_and_estimation_error_are_the_real_ones():
    channel = CellFreeChannel(tiny(**CROWD))
    x = samples(1500, 12, 32)
    seen, h = channel(x, channel.deploy(seed=1), snr_db=20, seed=2)
    rest = seen.y - h @ (x * np.sqrt(seen.power)[..., None])[:, None]
    assert_allclose(np.var(rest, (0, 3)), 1, rtol=0.1)
    stated = np.einsum("lknn->lnk", seen.error_covariance[0]).real
    assert_allclose(np.var(h - seen.h_hat, 0), stated, rtol=0.2)


def test_in_the_downlink_adcs_leave_the_channel_and_the_statistics_follow_the_worse_estimates():
    ideal, coarse = (
        CellFreeChannel(tiny(frame__direction="downlink", **CROWD | {"hardware__adc_bits": bits}))
        for bits in (None, 2)
    )
    drop, x = ideal.deploy(seed=1), samples(1000, 12, 32)
    (better, h), (seen, same_h) = (channel(x, drop, snr_db=10, seed=2) for channel in (ideal, coarse))
    assert_allclose(same_h, h, rtol=1e-4)
    assert np.var(h - seen.h_hat) > 1.3 * np.var(h - better.h_hat)
    one, _ = coarse(x[:1], drop, snr_db=10)
    lsfd = LSFDCombiner(num_draws=480, compiled=True)
    moments = lsfd.moments(LocalMMSECombiner("mr"), one, np.ones((1, 2, 12), bool), 3)
    assert_allclose(moments.noise, np.ravel(np.var(seen.h_hat, 0).sum(1) * one.power), rtol=0.15)


@pytest.mark.parametrize("changes", [{}, GRID])
def test_an_aps_phase_takes_one_step_per_sample_or_ofdm_symbol(changes):
    y = np.ones((8, 5, 2, 40, 8) if changes else (8, 5, 2, 40), np.complex64)
    turned = CellFreeChannel(tiny(hardware__phase_noise_deg=2, **changes)).front_end(y, SEED)
    phase_deg = np.angle(turned, deg=True).reshape(8, 5, 2, 40, -1)
    assert np.ptp(phase_deg, (2, 4)).max() < 1e-3
    assert np.diff(phase_deg, axis=3).std() == pytest.approx(2, rel=0.05)
    assert phase_deg[:, :, 0, -1, 0].std(1).mean() == pytest.approx(2 * 40**0.5, rel=0.35)


def test_a_calibration_error_is_one_phase_per_ap():
    channel = CellFreeChannel(tiny(frame__direction="downlink", hardware__calibration_deg=10))
    h = samples(200, 5, 2, 4, 3)
    turn = channel.downlink_channel(h, SEED) / h
    assert_allclose(turn, np.broadcast_to(turn[:, :, :1, :1, :1], h.shape), atol=1e-4)
    assert np.angle(turn, deg=True).std(1, ddof=1).mean() == pytest.approx(9.4, rel=0.07)


def test_the_three_slopes():
    distances_m = [2.0, 10.0, 25.0, 50.0, 51.0, 1000.0]
    changes = {
        "network__ap_positions": [[0.0, 0.0]],
        "network__user_positions": [[distance, 0.0] for distance in distances_m],
        "network__num_aps": 1,
        "network__num_users": 6,
        "network__wrap_around": False,
    }
    scenario = tiny(channel__path_loss="three-slope", channel__shadowing_db=8, **changes)
    gain_db = (
        10 * np.log10(CellFreeChannel(scenario).deploy(4000, SEED).gain[:, 0]) + scenario.channel.noise_dbm
    )
    assert_allclose(gain_db[:, :4], np.tile([-81.1997, -81.1997, -89.1585, -95.1791], (4000, 1)), atol=0.01)
    assert_allclose(gain_db[:, 4:].mean(0), [-95.48, -140.7151], atol=0.4)
    assert_allclose(gain_db[:, 4:].std(0), 8, rtol=0.05)


@pytest.mark.parametrize("antennas", [1, 2])
def test_maximum_ratio_has_the_closed_form_of_ngo_et_al(antennas):
    scenario = tiny(
        channel__path_loss="three-slope",
        channel__correlated_antennas=False,
        network__num_ap_antennas=antennas,
        receiver__combiner="mr",
        receiver__weights="equal",
        receiver__moment_draws=50_000,
    )
    link = CellFreeLink(scenario, "all", "lsfd", "fast")
    drop = link.channel.deploy(seed=1)
    beta, pilot = np.float64(drop.gain[0] * drop.power[0]), drop.pilot[0].numpy()
    shared = pilot[:, None] == pilot
    gamma = 2 * beta**2 / (2 * beta @ shared + 1)
    coherent = (antennas * (gamma / beta).T @ beta) ** 2 * shared
    signal = coherent.diagonal()
    sinr = signal / (coherent.sum(1) - signal + antennas * gamma.T @ (beta.sum(1) + 1))
    assert_allclose(link.details(1, deployment=drop, seed=2).se[0], 32 / 34 * np.log2(1 + sinr), rtol=0.02)


@pytest.mark.parametrize("changes", [{}, {"channel__model": "rician"}, GRID])
def test_a_users_antennas_fade_independently_and_share_its_power(changes):
    fixed = {"network__ap_positions": [[0, 0], [50, 0]], "network__user_positions": [[9, 9], [30, 5]]}
    fixed |= {"network__num_aps": 2, "network__num_users": 2, "channel__shadowing_db": 0}
    one, _ = CellFreeChannel(tiny(**fixed, **changes))(np.ones((1, 2, 32)))
    channel = CellFreeChannel(tiny(frame__streams_per_user=2, **fixed, **changes))
    seen, h = channel(np.ones((600, 4, 32)), seed=1)
    assert_allclose(seen.power[0], np.repeat(one.power[0], 2) / 2, rtol=1e-5)
    assert_array_equal(seen.pilot[0], [0, 1, 2, 3])
    unit = np.reshape(h, (600, 2, 2, 4, -1))[..., 0] / np.sqrt(np.repeat(one.gain, 2, 2))[:, :, None]
    assert_allclose(np.einsum("blnk,blni->ki", unit, unit.conj()) / 2400, np.eye(4), atol=0.1)


def test_two_streams_on_a_block_are_decoded_and_pay_for_their_pilots():
    scenario = tiny(frame__streams_per_user=2, frame__num_pilots=4, network__num_ap_antennas=4)
    found = CellFreeLink(scenario, "all", "centralized-ic", "fast").details(4, 15.0, seed=1)
    assert found.bits.shape == (4, 4, 64) and np.array_equal(found.bits, found.bits_hat[-1])
    assert scenario.frame.coherence_length == 8 + 32


@pytest.mark.parametrize(
    "changes",
    [
        {"channel__path_loss": "three-slope", "channel__path_loss_exponent": 3},
        {"channel__path_loss": "three-slope", "network__gains_db": np.full((5, 4), -90.0)},
        {"channel__correlated_antennas": False, "channel__azimuth_spread_deg": 5},
        {"hardware__adc_bits": 2, "power__control": "max-min"},
        {"frame__streams_per_user": 2, "power__control": "sum-se"},
        {"hardware__phase_noise_deg": 1, "frame__direction": "downlink", "receiver__csi": "genie"},
    ],
)
def test_keys_that_do_not_go_together_are_refused(changes):
    with pytest.raises(InputError, match=r"has no effect|is not supported"):
        tiny(**changes)
