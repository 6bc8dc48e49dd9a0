"""The code of each kind of frame: its size, and that it gets back what it sent."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.nr.utils import calculate_tb_size

from cellfree_sionna.fec.codec import scenario_code
from cellfree_sionna.scenario.block_sizes import block_lengths, transport_block
from cellfree_sionna.scenario.frame import Frame
from tests.support import tiny


def test_transport_blocks_have_sionnas_sizes_but_for_ties():
    rng = np.random.default_rng(0)
    rates = [0.2, 0.25, 0.3, 1 / 3, 0.34, 0.5, 0.77, 948 / 1024]
    frames = [
        Frame(num_data_symbols=int(symbols), bits_per_symbol=bits, coderate=rate)
        for rate in rates
        for bits in (2, 4, 6, 8)
        for symbols in np.exp(rng.uniform(np.log(1000), np.log(100_000), 100))
    ]
    frames = [frame for frame in frames if frame.is_transport_block and frame.k == frame.k_rounded_to_even]
    assert len(frames) > 2300
    bits, rate, n, k = np.transpose([(f.bits_per_symbol, f.coderate, f.n, f.k) for f in frames])
    size, block_size, num_blocks, *_, lengths = calculate_tb_size(bits, rate, num_coded_bits=n)
    assert_array_equal(k, size)
    ours = [transport_block(frame.n, frame.coderate) for frame in frames]
    assert_array_equal(ours, np.transpose([size, num_blocks, block_size]))
    for frame, block, theirs in zip(frames, ours, lengths.numpy(), strict=True):
        assert block_lengths(frame.n, block.num_blocks, frame.bits_per_symbol) == tuple(theirs[theirs > 0])
        assert block.block_size / max(theirs) <= 0.95
    # Sionna's encoder quantises the size that it is given once more, which must not change it.
    assert_array_equal(calculate_tb_size(bits, rate, target_tb_size=k, num_coded_bits=n)[0], k)


@pytest.mark.parametrize(
    ("symbols", "rate", "size", "sionnas"),
    [(8856, 0.5, 8968, 8712), (14_760, 0.3, 8968, 8712), (9112, 0.5, 9224, 9224)],
)
def test_a_tie_in_the_size_rounds_up(symbols, rate, size, sionnas):
    scenario = tiny(frame__num_data_symbols=symbols, frame__coderate=rate)
    assert (scenario.frame.k, scenario.frame.k_rounded_to_even) == (size, sionnas)
    # Sionna's encoder quantises the size once more.
    assert calculate_tb_size(2, rate, target_tb_size=size, num_coded_bits=2 * symbols)[0] == size


def test_stored_studies_have_the_size_that_they_ran_with():
    frame = Frame(num_data_symbols=12_534, coderate=0.34)
    assert (frame.k, frame.k_rounded_up) == (8456, 8712)


@pytest.mark.parametrize(
    "frame",
    [
        {"num_data_symbols": 16_385},
        {"num_data_symbols": 128, "mcs": 0},
        {"num_data_symbols": 7000, "mcs": 4},
        {"num_data_symbols": 11_000, "mcs": 2, "scrambling": True},
        {"num_data_symbols": 1600, "mcs": 28},
    ],
    ids=str,
)
def test_a_frame_decodes_what_it_encodes(frame):
    scenario = tiny(**{f"frame__{key}": value for key, value in frame.items()})
    code = scenario_code(scenario, "fast", "single")
    bits = np.random.default_rng(0).integers(2, size=(1, 2, scenario.frame.k)).astype(np.float32)
    sent = code.encoder(tf.constant(bits))
    assert sent.shape == (1, 2, scenario.frame.n)
    found = code.decode(12 * sent - 6)
    assert_array_equal(found.info > 0, bits)
    assert_array_equal(found.posterior > 0, sent)
    assert np.all(found.passed)


def test_the_copies_of_a_bit_add_up():
    code = scenario_code(tiny(frame__mcs=0, frame__num_data_symbols=128), "fast", "single")
    # The interleaver alternates between the halves of the 256 bits, and the buffer holds 230.
    llr = np.random.default_rng(0).normal(size=(1, 1, 256)).astype(np.float32)
    moved = llr.copy()
    moved[..., 0], moved[..., 2 * (230 - 128) + 1] = 0, llr[..., 0] + llr[..., 2 * (230 - 128) + 1]
    assert_allclose(code.decode(tf.constant(moved)).info, code.decode(tf.constant(llr)).info, atol=1e-4)
