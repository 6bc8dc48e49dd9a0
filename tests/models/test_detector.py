"""`CellFreeDetector` against Sionna's detectors, against the flat frame, and inside a PUSCH link."""

from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy import nr
from sionna.phy.channel import OFDMChannel, tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, PilotPattern, ResourceGrid, ResourceGridMapper

from cellfree_sionna import (
    CellFreeChannelEstimator,
    CellFreeDetector,
    CellFreeLink,
    FastLDPC5GDecoder,
    InputError,
    LocalMMSECombiner,
    LSFDCombiner,
    SoftTBDecoder,
    cell_free_topology,
)
from cellfree_sionna.numerics.links import Links
from cellfree_sionna.processing.grid.code import GridCode
from cellfree_sionna.processing.grid.slots import DataElements
from tests.support import normal, tiny

APS, ANTENNAS = 3, 2


def grid_of(num_tx=2, streams=2, staggered=False):
    grid = ResourceGrid(4, 12, 30e3, num_tx, streams, 0, (1, 2), True, "kronecker", [1])
    if staggered:
        mask = np.zeros((num_tx, streams, 4, 8), bool)
        mask[0, :, 0], mask[1:, :, 2, :4], mask[1:, :, 3, 4:] = True, True, True
        grid.pilot_pattern = PilotPattern(mask, np.ones((num_tx, streams, 8), complex))
    return grid


def slot_on(grid, bits=2, snr=10.0, batch=2):
    rng, tx, streams = np.random.default_rng(0), grid.num_tx, grid.num_streams_per_tx
    n = int(grid.num_data_symbols) * bits
    encoder = LDPC5GEncoder(n // 2, n)
    codewords = encoder(rng.integers(2, size=(batch, tx, streams, n // 2)).astype(np.float32))
    x = ResourceGridMapper(grid)(Mapper("qam", bits)(codewords)).numpy()
    gain = snr * rng.lognormal(0, 1, (batch, APS, tx)) / 4
    h = normal(rng, batch, APS, ANTENNAS, tx, streams, 4, 12) * np.sqrt(gain)[:, :, None, :, None, None, None]
    no = rng.uniform(0.5, 2, (batch, APS, ANTENNAS))
    y = (h * x[:, None, None]).sum((3, 4)) + normal(rng, batch, APS, ANTENNAS, 4, 12) * np.sqrt(no)[
        ..., None, None
    ]
    h = h[..., grid.effective_subcarrier_ind]
    arguments = y, h, rng.uniform(0, 0.1, h.shape), no
    return SimpleNamespace(arguments=arguments, gain=gain, codewords=codewords.numpy(), encoder=encoder)


def sionnas_llrs(grid, bits, y, h, err_var, no):
    management = StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)
    stacked = (part.reshape(len(y), 1, -1, *part.shape[3:]) for part in (y, h, err_var, no))
    return LinearDetector("lmmse", "bit", "app", grid, management, "qam", bits)(*stacked).numpy()


@pytest.mark.parametrize(
    ("bits", "staggered", "compiled"), [(2, False, True), (4, True, True), (4, False, False)]
)
@pytest.mark.parametrize("receiver", ["centralized-ic", "sionna-lmmse"])
def test_all_aps_give_sionnas_linear_detector(bits, staggered, compiled, receiver):
    grid = grid_of(staggered=staggered)
    arguments = slot_on(grid, bits).arguments
    found = CellFreeDetector(grid, bits, "all", receiver, compiled=compiled)(*arguments)
    assert_allclose(found, sionnas_llrs(grid, bits, *arguments), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("receiver", ["centralized-ic", "soft-ic", "adaptive-ic"])
def test_a_small_cell_gives_the_llrs_of_one_ap(receiver):
    grid = grid_of(4, 1)
    slot = slot_on(grid, batch=1)
    found = CellFreeDetector(grid, 2, "small-cell", receiver).details(*slot.arguments, gain=slot.gain)
    snr = slot.gain * np.mean(1 / slot.arguments[3], 2, keepdims=True)
    assert_array_equal(found.serving, snr == snr.max(1, keepdims=True))
    assert_array_equal(found.weights[..., 0] != 0, found.serving)
    for user, ap in enumerate(snr[0].argmax(0)):
        theirs = sionnas_llrs(grid, 2, *(part[:, ap : ap + 1] for part in slot.arguments))
        assert_allclose(found.llr[:, user], theirs[:, user], rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(
    ("selector", "receiver"),
    [
        ("llr-m", "adaptive-ic"),
        ("llr-target", "feedback-ic:rescue=1"),
        ("llsf", "centralized-ic"),
        ("all", "mb-df:branches=2"),
        ("all", "sionna-mmse-pic"),
        ("llsf", "soft-ic"),
    ],
)
def test_a_constant_channel_gives_the_flat_frames_llrs(selector, receiver):
    # Each decoding magnifies the rounding, which in a third round flips one of mb-df's hard decisions.
    rounds = 2 if "mb-df" in receiver else 3
    scenario = tiny(network__num_ap_antennas=1, receiver__combiner="l-mmse", receiver__weights="equal")
    link = CellFreeLink(scenario.replace({"receiver.outer_iterations": rounds}), selector, receiver, "fast")
    flat = link.details(2, 0.0, seed=1)
    seen, grid = flat.observation, ResourceGrid(4, 8, 30e3, 4)
    power = seen.power.numpy()[:, None, None, :, None, None, None]
    h = np.broadcast_to(seen.h_hat.numpy()[..., None, None, None] * np.sqrt(power), (2, 5, 1, 4, 1, 4, 8))
    err_var = seen.error_covariance.numpy().real.reshape(2, 5, 1, 4, 1, 1, 1) * power
    options = {"decoder": FastLDPC5GDecoder(link.encoder), "weights": "equal", "num_iter": rounds}
    detector = CellFreeDetector(grid, 2, selector, receiver, **options)
    found = detector.details(np.reshape(seen.y, (2, 5, 1, 4, 8)), h, err_var, 1.0, gain=seen.gain)
    assert_array_equal(found.serving, flat.serving)
    assert_allclose(found.llr[:, :, 0], flat.llr[-1], rtol=2e-2, atol=2e-2)


def test_a_decoder_of_ones_own_copes_with_no_links():
    grid = ResourceGrid(4, 12, 30e3, 3)
    elements = DataElements(grid)
    nobody = Links.of(tf.zeros([2, APS, 3], tf.bool))
    found = GridCode(lambda llr: 2 * llr, elements).decode_links(nobody, tf.zeros([0, 96]))
    assert found.posterior.shape == (0, 96)


def test_the_lsfd_weights_are_those_of_the_slots_own_channels():
    grid = ResourceGrid(4, 12, 30e3, 3)
    y, h, _, _ = slot_on(grid, batch=1).arguments
    found = CellFreeDetector(grid, 2, "llsf", "soft-ic").details(y, h, 0.0, 1.0)
    lsfd, draws = LSFDCombiner(), np.moveaxis(h.reshape(1, APS, ANTENNAS, 3, -1), -1, 0)
    moments = lsfd.moments_from_draws(LocalMMSECombiner("l-mmse"), draws, draws, None, found.serving)
    assert_allclose(
        found.weights[..., 0], moments.links.dense(lsfd.weights_for(moments)), rtol=1e-3, atol=1e-4
    )
    given = CellFreeDetector(grid, 2, receiver="soft-ic")(
        y, h, None, 1.0, serving=found.serving, moments=moments
    )
    assert_allclose(given, found.llr, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("staggered", [False, True])
def test_any_function_can_decode_and_streams_share_their_aps(staggered):
    grid = grid_of(staggered=staggered)
    slot = slot_on(grid, snr=20.0, batch=6)
    decoder = FastLDPC5GDecoder(slot.encoder, hard_out=False, return_infobits=False)
    plain, wrapped, single = (
        CellFreeDetector(grid, 2, "llr-m", "soft-ic", decoder=given).details(*slot.arguments)
        for given in (decoder, lambda llr: decoder(llr), None)
    )
    assert_allclose(wrapped.llr, plain.llr, rtol=1e-4, atol=1e-4)
    assert_array_equal(*np.moveaxis(plain.weights != 0, -1, 0))
    iterated, once = (np.mean((found.llr.numpy() > 0) != slot.codewords) for found in (plain, single))
    assert iterated < 0.8 * once


def test_it_saves_runs_on_any_batch_and_has_gradients(tmp_path):
    grid = grid_of()
    slot = slot_on(grid)
    y, h, err_var, no = (
        tf.cast(a, tf.complex64 if np.iscomplexobj(a) else tf.float32) for a in slot.arguments
    )
    detector = CellFreeDetector(grid, decoder=FastLDPC5GDecoder(slot.encoder), num_iter=2)
    inputs = [keras.Input(part.shape[1:], dtype=part.dtype.name) for part in (y, h, err_var, no)]
    keras.Model(inputs, detector(*inputs)).save(tmp_path / "detector.keras")
    loaded = keras.saving.load_model(tmp_path / "detector.keras")
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(h)
        llr, one_pass = detector(y, h, err_var, no), CellFreeDetector(grid)(y, h, err_var, no)
    assert_allclose(loaded([y, h, err_var, no]), llr, rtol=1e-4, atol=1e-4)
    assert 0 < np.abs(tape.gradient(one_pass, h)).max() < np.inf
    with pytest.raises(InputError, match="fast decoder has no gradient"):
        tape.gradient(llr, h)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"receiver": "jed"}, {}, "each symbol has its own"),
        ({"receiver": "feedback-ic:reestimate=1"}, {}, "reestimate needs one channel"),
        ({"receiver": "genie-ic"}, {}, "needs the true channel"),
        ({"selector": "llsf:aps_per_user=4"}, {}, "the network has 3"),
        ({"decoder": lambda llr: llr[..., :24]}, {}, "posterior LLRs of the 48 code bits"),
        ({"decoder": lambda llr: tf.cast(llr > 0, tf.float32)}, {}, "bits, not LLRs"),
        ({"decoder": "fast"}, {}, "decoder must be"),
        ({"decoder": lambda: LDPC5GDecoder(LDPC5GEncoder(20, 40))}, {}, "the decoder's n is 40"),
        ({}, {"h_hat": np.ones((2, 3, 2, 2, 2, 4, 12))}, "num_effective_subcarriers = 8"),
        ({}, {"no": 0.0}, "must be above 0"),
        ({}, {"err_var": -1.0}, "must not be negative"),
    ],
)
def test_what_cannot_run_says_why(options, change, message):
    arguments = dict(zip(("y", "h_hat", "err_var", "no"), slot_on(grid_of()).arguments, strict=True))
    if "n is" in message:
        options = {"decoder": options["decoder"]()}
    with pytest.raises(InputError, match=message):
        CellFreeDetector(grid_of(), **options)(**arguments | change)


@pytest.mark.slow
def test_a_pusch_link_on_umi_flags_its_errors():
    configs = [nr.PUSCHConfig(n_rnti=user + 1, n_size_bwp=2) for user in range(8)]
    for user, config in enumerate(configs):
        config.dmrs.length, config.dmrs.additional_position, config.dmrs.dmrs_port_set = 2, 1, [user]
    transmitter = nr.PUSCHTransmitter(configs)
    grid = transmitter.resource_grid
    arrays = (tr38901.AntennaArray(1, size, "single", "V", "omni", 3.5e9) for size in (1, 2))
    model = tr38901.UMi(3.5e9, "low", *arrays, "uplink")
    model.set_topology(*cell_free_topology(2, 16, 8, seed=1))
    no, bits_per_symbol = 1e-10, configs[0].tb.num_bits_per_symbol
    receiver = nr.PUSCHReceiver(
        transmitter,
        CellFreeChannelEstimator(grid),
        CellFreeDetector(grid, bits_per_symbol, "llr-m", "soft-ic", decoder=SoftTBDecoder(transmitter)),
        return_tb_crc_status=True,
    )
    x, bits = transmitter(2)
    y = OFDMChannel(model, grid)(x, no)
    for run in (receiver, tf.function(receiver)):
        bits_hat, passed = run(y, no)
        assert_array_equal(passed, np.all(bits_hat == bits, -1))
        assert 0 < np.mean(passed) < 1
