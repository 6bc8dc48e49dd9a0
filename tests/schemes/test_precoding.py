"""`CellFreePrecoder`, and the coded downlink."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.mapping import Demapper, Mapper

from cellfree_sionna import CellFreeChannel, CellFreeLink, CellFreePrecoder, InputError, run_study
from cellfree_sionna.channel.pilots import pilot_symbols
from cellfree_sionna.numerics.seeds import Purpose, as_seed, complex_normal, seed_for
from cellfree_sionna.schemes.precoders.users import after_block_pilots
from cellfree_sionna.signals.coupling import Coupling
from cellfree_sionna.signals.downlink import DownlinkChannel, downlink_gains
from tests.support import tiny


def downlink(**changes):
    return tiny(frame__direction="downlink", **changes)


def frames(number, seed=1, **changes):
    """Many frames of one deployment: its first observation, its links, and all observations and channels."""
    channel = CellFreeChannel(tiny(**changes))
    deployment = channel.deploy(seed=0)
    first, _ = channel(np.ones((1, 4, 1), complex), deployment, 5.0, seed=0)
    serving = deployment.gain >= np.median(deployment.gain, 1, keepdims=True)
    return first, serving, *channel(np.ones((number, 4, 1), complex), deployment, 5.0, seed=seed)


def precoders(layer, moments, seen, power, budget):
    return layer.for_draws(seen.h_hat[:, None], seen.error_covariance[:1], moments, power, budget)[:, 0]


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("mr", "fractional"),
        ("l-mmse", "equal"),
        ("mmse", "max-min"),
        ("p-rzf", "fractional"),
        ("p-mmse", "too much"),
    ],
)
def test_no_ap_exceeds_its_budget_and_users_get_the_stated_gains(name, rule):
    (first, serving, seen, h), layer = frames(6000), CellFreePrecoder(name, 4000, compiled=True)
    # The loop over so many realizations is much faster in a graph.
    moments = tf.function(lambda: layer.moments(first, serving, seed=2), autograph=False)()
    budget = 20 * float(np.max(first.power))
    options = {"num_pilots": 2} if rule == "equal" else {}
    power = 1e9 if rule == "too much" else layer.allocate(moments, first.gain, budget, rule, **options)
    w = precoders(layer, moments, seen, power, budget).numpy()
    spent = np.mean(np.sum(abs(w) ** 2, (2, 3)), 0) / budget
    assert 0.5 < spent.max() < 1.05
    assert not w.transpose(1, 3, 0, 2)[~serving[0]].any()
    gains, known = downlink_gains(h, w + 0 * h).numpy(), layer.coupling(moments, power, budget)
    own = np.einsum("dkk->k", gains) / len(gains)
    assert_allclose(known.gain[0], own, rtol=0.05)
    assert_allclose(known.disturbance()[0], np.mean(abs(gains) ** 2, 0).sum(1) - abs(own) ** 2 + 1, rtol=0.12)


def test_uplink_downlink_duality(double):
    """The uplink's SINRs are reached in the downlink with the same total power."""
    (first, serving, seen, h), layer = frames(50), CellFreePrecoder("p-mmse")
    arguments = h[:, None], seen.h_hat[:, None], first.error_covariance, serving, first.power
    moments = layer.moments_from_draws(*arguments)
    uplink = Coupling.of(moments.gains, np.ones(4, complex)).sinr()[0].numpy()
    unit = layer.coupling(moments, 1.0, 1e9)
    power = np.linalg.solve(np.diag(np.abs(unit.gain[0]) ** 2 / uplink) - unit.interference[0], np.ones(4))
    assert power.sum() == pytest.approx(np.sum(first.power), rel=1e-6)
    gains = downlink_gains(h, precoders(layer, moments, seen, power, 1e9)).numpy()
    signal = abs(np.einsum("dkk->k", gains) / len(gains)) ** 2
    assert_allclose(signal / (np.mean(abs(gains) ** 2, 0).sum(1) - signal + 1), uplink, rtol=1e-6)


@pytest.mark.parametrize("bits_per_symbol", [2, 4])
def test_one_ap_with_one_user_is_a_plain_sionna_link(bits_per_symbol):
    sizes = {"network__num_aps": 1, "network__num_users": 1, "network__num_ap_antennas": 1}
    scenario = downlink(receiver__csi="genie", frame__bits_per_symbol=bits_per_symbol, **sizes)
    link, seed = CellFreeLink(scenario, "all", "mr:gain=genie", "fast"), as_seed(4)
    found = link.details(100, 2.0 * bits_per_symbol - 5, seed=seed)
    seen = found.observation
    norm = CellFreePrecoder("mr", 20).moments(seen, found.serving, seed).norm[:, 0] / seen.power
    gain = np.abs(seen.h_hat[:, 0]) ** 2 * np.sqrt(200 * seen.power / seen.deployment.power / norm)[..., None]
    x = Mapper("qam", bits_per_symbol)(link.encoder(found.bits))
    y = gain * x.numpy() + complex_normal(x.shape, seed_for(seed, Purpose.DOWNLINK_NOISE), x.dtype).numpy()
    llr = Demapper("app", "qam", bits_per_symbol)(y / gain, gain**-2)
    assert_allclose(found.llr[0], llr, rtol=2e-3, atol=2e-3)
    decided = LDPC5GDecoder(link.encoder, cn_update="boxplus")(llr)
    failed = np.any(decided != found.bits, 2)
    assert_array_equal(np.any(found.bits_hat[0] != found.bits, 2), failed)
    assert 0.1 < failed.mean() < 0.9


def test_precoded_pilots_give_the_stated_error():
    (first, serving, seen, h), layer = (
        frames(4000, frame__num_pilots=4),
        CellFreePrecoder("mr", 4000, compiled=True),
    )
    moments, budget = layer.moments(first, serving, seed=2), float(np.max(first.power))
    power = layer.allocate(moments, first.gain, budget)
    w, known = precoders(layer, moments, seen, power, budget), layer.coupling(moments, power, budget)
    known = Coupling(*(tf.repeat(part, 4000, 0) for part in known))
    heard = DownlinkChannel(h, None, as_seed(0), None).block(w).pilots(pilot_symbols(seen.pilot, 4, h.dtype))
    after = after_block_pilots(known, heard, seen.pilot, 1)
    error = np.mean(np.abs(after.gain - np.einsum("dkk->dk", downlink_gains(h, w))) ** 2, 0)
    assert_allclose(error, np.diag(after.variance[0]), rtol=0.15)
    assert np.all(error < 0.9 * np.diag(known.variance[0]))


@pytest.mark.filterwarnings("ignore:The links of llr-m follow each frame's fading")
def test_a_study_compares_precoders_and_counts_what_the_link_gets_wrong(tmp_path):
    scenario, names = downlink(), ["mr", "mr:gain=genie", "p-mmse:power=max-min"]
    study = run_study(scenario, tmp_path, "llr-m", names, 3.0, 40)
    ber = study.final.set_index("receiver").ber
    assert 0 < ber["mr:gain=genie"] < ber["mr"]
    spread = {name: study.se_of_point("llr-m", name, 3.0).std(1).max() for name in names}
    # Scored on other realizations than they were fitted to, the users' SEs are near each other but not equal.
    assert 1e-3 < spread["p-mmse:power=max-min"] < 0.3 * spread["mr"]
    link = CellFreeLink(scenario, "llr-m", "mr", "fast")
    wrong = [np.sum(np.not_equal(*link(1, 3.0, seed=[0, trial]))) for trial in range(4)]
    assert_allclose(study.last_iteration("mr").bit_errors[:4], wrong, atol=2)


def test_silent_users_get_no_power_and_the_link_saves(tmp_path):
    link = CellFreeLink(downlink(network__num_ap_antennas=4), "llsf", "l-mmse:gain=pilots", "fast")
    found = link.details(2, 25.0, active=[1, 0, 1, 0], seed=1)
    assert_array_equal(found.bits_hat[-1], found.bits)
    assert_array_equal(found.se > 0, [[True, False, True, False]] * 2)
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert_allclose(loaded.details(2, 25.0, active=[1, 0, 1, 0], seed=1).llr, found.llr)


@pytest.mark.parametrize(
    ("changes", "receiver", "cause"),
    [
        ({}, "soft-ic", "'soft-ic' is a receiver"),
        ({}, "mr:bits=3", "bits"),
        ({}, "mr:share_exponent=1", "needs a centralized precoder"),
        ({"power__control": "max-min"}, "mr", "power.control has no effect in the downlink"),
        ({"receiver__weights": "equal"}, "mr", "receiver.weights has no effect"),
        ({"receiver__outer_iterations": 5}, "mr", "outer_iterations has no effect"),
        ({"frame__direction": "uplink"}, "p-mmse", "is a precoder"),
        ({"frame__direction": "uplink", "power__ap_mw": 5}, "lsfd", "ap_mw has no effect"),
    ],
)
def test_what_belongs_to_the_other_direction_is_refused_by_name(changes, receiver, cause):
    with pytest.raises(InputError, match=cause):
        CellFreeLink(tiny(**{"frame__direction": "downlink"} | changes), "llsf", receiver)
