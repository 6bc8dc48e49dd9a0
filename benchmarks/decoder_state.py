"""Keeping the decoder's state: our loop beside Sionna's, and what it gains on `paper`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf
from sionna.phy import config, mimo
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import OFDMDetectorWithPrior, ResourceGrid, ResourceGridMapper

from cellfree_sionna import CellFreeDetector, FastLDPC5GDecoder, Scenario, run_study
from cellfree_sionna.study.analysis.statistics import compare
from cellfree_sionna.study.analysis.tables import markdown_table, with_interval
from cellfree_sionna.study.results import paired

from .measuring import OUT, write_report

_USERS, _BITS_PER_SYMBOL, _OUTER_ITERATIONS, _BATCH = 4, 4, 3, 100


class Blers(NamedTuple):
    """The share of the users whose codeword failed in each slot, `[slots]`."""

    sionna: np.ndarray  #: `MMSEPICDetector` and `LDPC5GDecoder`, which hands on its state
    kept: np.ndarray  #: `centralized-ic` and the fast decoder, with `keep_decoder_state`
    restarted: np.ndarray  #: the same without it


def sionnas_pic(grid: ResourceGrid, bits_per_symbol: int) -> OFDMDetectorWithPrior:
    """Sionna's OFDM `MMSEPICDetector` with one batch axis inside, as oneDNN's softmax needs."""
    pic = mimo.MMSEPICDetector("bit", "app", 1, "qam", bits_per_symbol)

    def detect(*given: tf.Tensor) -> tf.Tensor:
        llr = pic(*(tf.reshape(part, [-1, *part.shape[4:]]) for part in given))
        return tf.reshape(llr, given[-1].shape)

    streams = StreamManagement(np.ones([1, grid.num_tx], int), grid.num_streams_per_tx)
    return OFDMDetectorWithPrior(detect, "bit", grid, streams, "qam", bits_per_symbol)


def on_the_same_slots(num_antennas: int, snr_db: float, inner_iterations: int, slots: int) -> Blers:
    """Four users with 16-QAM at rate 1/2 on a known Rayleigh channel, and three outer iterations."""
    config.seed = 1
    grid = ResourceGrid(4, 48, 30e3, _USERS)
    n, no = int(grid.num_data_symbols) * _BITS_PER_SYMBOL, 10 ** (-snr_db / 10)
    encoder, mapper = LDPC5GEncoder(n // 2, n, _BITS_PER_SYMBOL), Mapper("qam", _BITS_PER_SYMBOL)
    channel = OFDMChannel(RayleighBlockFading(1, num_antennas, _USERS, 1), grid, return_channel=True)
    pic = sionnas_pic(grid, _BITS_PER_SYMBOL)
    options = {"cn_update": "boxplus", "num_iter": inner_iterations}
    soft = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, return_state=True, **options)
    soft, final = (
        tf.function(decoder, jit_compile=True) for decoder in (soft, LDPC5GDecoder(encoder, **options))
    )

    def sionnas_loop(y: tf.Tensor, h: tf.Tensor, err_var: tf.Tensor, no: float) -> tf.Tensor:
        llr, state = pic(y, h, tf.zeros([len(y), _USERS, 1, n]), err_var, no), None
        for _ in range(_OUTER_ITERATIONS - 1):
            posterior, state = soft(llr, msg_v2c=state)
            llr = pic(y, h, posterior, err_var, no)
        return final(llr, msg_v2c=state)[:, :, 0]

    loop = {"decoder": FastLDPC5GDecoder(encoder, **options), "num_iter": _OUTER_ITERATIONS}
    ours = [
        CellFreeDetector(
            grid, _BITS_PER_SYMBOL, "all", "centralized-ic", keep_decoder_state=keep, **loop
        ).decode
        for keep in (True, False)
    ]
    blers = []
    for start in range(0, slots, _BATCH):
        bits = BinarySource()([min(_BATCH, slots - start), _USERS, 1, encoder.k])
        y, h = channel(ResourceGridMapper(grid)(mapper(encoder(bits))), no)
        decided = [receive(y, h, tf.constant(0.0), no) for receive in (sionnas_loop, *ours)]
        blers.append(np.any(np.array(decided) != bits[:, :, 0].numpy(), 3).mean(2))
    return Blers(*np.concatenate(blers, 1))


def beside_sionna(slots: int = 1000) -> str:
    rows = []
    for num_antennas, snr_db, inner_iterations in ((16, -2.5, 2), (16, -4.0, 12), (4, 8.0, 2), (4, 4.0, 12)):
        blers = on_the_same_slots(num_antennas, snr_db, inner_iterations, slots)
        ratio, low, high = compare(blers.kept, blers.sionna, 1.0).ratio
        means = (f"{bler.mean():.3f}" for bler in blers)
        rows.append(
            [
                f"{num_antennas}",
                f"{snr_db:g}",
                f"{inner_iterations}",
                *means,
                f"{ratio:.2f} ({low:.2f} to {high:.2f})",
            ]
        )
    header = [f"Antennas; {slots:,} slots", "SNR in dB", "Inner iterations", "BLER of Sionna's loop"]
    return markdown_table([*header, "Ours, kept", "Ours, restarted", "Kept over Sionna's"], rows)


def gain_on_paper(trials: int = 100) -> str:
    """Each row's two sides run as many decoder iterations, and so do the rows with equal products."""

    def last_iteration(outer: int, inner: int, keep: bool) -> pd.DataFrame:
        iterations = {"receiver.outer_iterations": outer, "receiver.inner_iterations": inner}
        scenario = Scenario.load("paper", iterations | {"receiver.keep_decoder_state": keep})
        folder = OUT / f"decoder-state-{outer}-{inner}-{keep}"
        return run_study(scenario, folder, "llsf", "soft-ic", (0, 5), trials).last_iteration("llsf")

    rows = []
    for outer, inner in ((3, 20), (6, 10), (3, 4), (6, 2)):
        sides = last_iteration(outer, inner, keep=True), last_iteration(outer, inner, keep=False)
        for row in paired(*sides, "ber").itertuples():
            bers = f"{row.second:.2e}", f"{row.first:.2e}", with_interval(row, "ratio", ".2f")
            rows.append([f"{outer} × {inner}", f"{row.snr_db:g}", *bers])
    title = f"Outer × inner iterations; `paper`, `llsf`, `soft-ic`, {trials} trials"
    return markdown_table([title, "SNR in dB", "BER, restarted", "BER, kept", "Ratio"], rows)


if __name__ == "__main__":
    write_report("decoder_state", beside_sionna(), gain_on_paper(), timed=False)
