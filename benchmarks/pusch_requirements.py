"""Our receiver on the PUSCH cases of 3GPP TS 38.104, section 8.2.1. Another case is another row of `CASES`.

A base station must deliver 70% of the payload at the stated SNR, with up to four HARQ transmissions. We step
down from that SNR until the throughput falls below 70%, and interpolate.

The requirements are as transcribed in the repositories ocudu/ocudu-matlab (52 resource blocks) and
srsran/srsRAN_matlab (25). The calibration is the mean of eight companies in a report of the 5G-IA, which we
know only second hand.
"""

import argparse
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.constants import speed_of_light
from sionna.phy import config, nr
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper

from cellfree_sionna import CellFreeChannelEstimator, CellFreeDetector, HARQDecoder, HARQEncoder
from cellfree_sionna.fec.rate_matching import RV_ORDER
from cellfree_sionna.scenario.block_sizes import MCS_TABLES
from cellfree_sionna.study.analysis import statistics
from cellfree_sionna.study.analysis.tables import markdown_table

from .measuring import write_report

#: Only the Doppler shift matters, so any carrier serves.
_CARRIER_HZ = 3.5e9
_SYMBOLS_PER_SLOT, _SYMBOLS_PER_SECOND = 14, 14_000
#: A HARQ process has every eighth slot. Its first turns are not counted, since it starts with a new block.
_ROUND_TRIP_SLOTS, _UNCOUNTED_TURNS = 8, 2
_TARGET, _STEP_DB = 0.7, 2.5


class Case(NamedTuple):
    """One user at 15 kHz with mapping type A, DMRS of type 1 on symbols 2 and 11, and low correlation."""

    channel: str  #: Sionna's name of the TDL model, which ends in its delay spread in ns
    doppler_hz: float
    mcs: int  #: of table 1
    num_antennas: int
    required_db: float  #: per resource element and receive antenna, summed over the layers
    num_layers: int = 1
    num_prbs: int = 52
    calibration_db: float | None = None


CASES = (
    Case("C300", 100, mcs=16, num_antennas=2, required_db=10.2, calibration_db=8.24),
    Case("A30", 10, mcs=20, num_antennas=2, required_db=12.2, calibration_db=10.48),
    Case("B100", 400, mcs=2, num_antennas=2, required_db=-2.5),
    Case("B100", 400, mcs=2, num_antennas=4, required_db=-6.0),
    Case("C300", 100, mcs=16, num_antennas=4, required_db=6.3),
    Case("A30", 10, mcs=20, num_antennas=4, required_db=8.6),
    Case("B100", 400, mcs=2, num_antennas=2, required_db=1.7, num_layers=2),
    Case("C300", 100, mcs=16, num_antennas=2, required_db=18.3, num_layers=2),
    Case("B100", 400, mcs=2, num_antennas=4, required_db=-2.0, num_layers=2),
    Case("C300", 100, mcs=16, num_antennas=4, required_db=11.2, num_layers=2),
    Case("B100", 400, mcs=2, num_antennas=2, required_db=-2.3, num_prbs=25),
    Case("C300", 100, mcs=16, num_antennas=2, required_db=10.1, num_prbs=25),
    Case("A30", 10, mcs=20, num_antennas=2, required_db=12.3, num_prbs=25),
    Case("B100", 400, mcs=2, num_antennas=4, required_db=-5.8, num_prbs=25),
    Case("C300", 100, mcs=16, num_antennas=4, required_db=6.2, num_prbs=25),
    Case("A30", 10, mcs=20, num_antennas=4, required_db=8.8, num_prbs=25),
)


def _grid(case: Case) -> ResourceGrid:
    pusch = nr.PUSCHConfig(num_layers=case.num_layers, num_antenna_ports=case.num_layers)
    pusch.carrier.n_size_grid, pusch.carrier.subcarrier_spacing = case.num_prbs, 15
    pusch.dmrs.additional_position, pusch.dmrs.num_cdm_groups_without_data = 1, 2
    return nr.PUSCHTransmitter(pusch).resource_grid


def _encoder(case: Case, num_symbols: int) -> HARQEncoder:
    bits_per_symbol, rate = MCS_TABLES[1][case.mcs]
    n = num_symbols * bits_per_symbol * case.num_layers
    size, *_ = nr.utils.calculate_tb_size(bits_per_symbol, rate, num_coded_bits=n, num_layers=case.num_layers)
    # Sionna's encoder refuses rates below 1/5, so there it is made for half as many bits.
    shorter = n // 2 if rate < 1 / 5 else n
    return HARQEncoder(nr.TBEncoder(int(size), shorter, rate, bits_per_symbol, case.num_layers), n=n)


class Pusch:
    """`CellFreeChannelEstimator` and one pass of `centralized-ic`, between our HARQ blocks."""

    def __init__(self, case: Case) -> None:
        self._case, self._grid = case, _grid(case)
        bits_per_symbol, _ = MCS_TABLES[1][case.mcs]
        self.encoder = _encoder(case, int(self._grid.num_data_symbols))
        self._decoder = HARQDecoder(self.encoder)
        self._mapper, self._to_grid = Mapper("qam", bits_per_symbol), ResourceGridMapper(self._grid)
        self._to_layers = nr.LayerMapper(case.num_layers)
        self._from_layers = nr.LayerDemapper(self._to_layers, bits_per_symbol)
        self._estimator = CellFreeChannelEstimator(self._grid)
        self._detector = CellFreeDetector(self._grid, bits_per_symbol, "all", "centralized-ic")

    def throughput(self, snr_db: float, processes: int, turns: int, seed: int = 1) -> np.ndarray:
        """[processes], the share of its counted slots in which each HARQ process delivers a block."""
        config.seed = seed
        # Each layer is sent with unit power.
        no = tf.constant(self._case.num_layers * 10 ** (-snr_db / 10))
        sent, delivered = np.zeros([processes, 1], int), []
        bits = tf.zeros([processes, 1, self.encoder.k])
        buffer = tf.zeros([processes, 1, self.encoder.buffer_size])
        for h in self._channels(processes, _UNCOUNTED_TURNS + turns):
            is_new, rv = sent[..., None] == 0, np.take(RV_ORDER, sent)
            bits, buffer = tf.where(is_new, BinarySource()(bits.shape), bits), tf.where(is_new, 0.0, buffer)
            x = self._to_grid(self._to_layers(self._mapper(self.encoder(bits, rv))))
            y = ApplyOFDMChannel()(x, h, no)
            llr = self._from_layers(self._detector(y, *self._estimator(y, no), no))
            found = self._decoder.decode(llr, rv, buffer)
            delivered.append(np.all((found.info >= 0) == (bits > 0), (1, 2)))
            sent, buffer = np.where(found.passed, 0, (sent + 1) % len(RV_ORDER)), found.buffer
        return np.mean(delivered[_UNCOUNTED_TURNS:], 0)

    def _channels(self, processes: int, turns: int) -> Iterator[tf.Tensor]:
        """Each process has a channel of its own, which runs on between its slots."""
        case, period = self._case, _ROUND_TRIP_SLOTS * _SYMBOLS_PER_SLOT
        speed, delay_spread = case.doppler_hz * speed_of_light / _CARRIER_HZ, float(f"{case.channel[1:]}e-9")
        antennas = {"num_rx_ant": case.num_antennas, "num_tx_ant": case.num_layers}
        model = TDL(case.channel, delay_spread, _CARRIER_HZ, min_speed=speed, **antennas)
        paths = [
            model(1, period * (turns - 1) + _SYMBOLS_PER_SLOT, _SYMBOLS_PER_SECOND) for _ in range(processes)
        ]
        gains, delays = (tf.concat(part, 0) for part in zip(*paths, strict=True))
        frequencies = subcarrier_frequencies(self._grid.fft_size, self._grid.subcarrier_spacing)
        for start in range(0, period * turns, period):
            yield cir_to_ofdm_channel(frequencies, gains[..., start : start + _SYMBOLS_PER_SLOT], delays)


def _row(case: Case, processes: int, turns: int) -> list[str]:
    pusch, snr_db = Pusch(case), case.required_db
    at_requirement = near = pusch.throughput(snr_db, processes, turns)
    step_db = math.copysign(_STEP_DB, _TARGET - near.mean() - 1e-9)
    far = pusch.throughput(snr_db + step_db, processes, turns)
    while (far.mean() >= _TARGET) == (near.mean() >= _TARGET):
        snr_db += step_db
        near, far = far, pusch.throughput(snr_db + step_db, processes, turns)
    share = (_TARGET - near.mean()) / (far.mean() - near.mean())
    # The interval of the throughput at the crossing, over the curve's slope
    _, low, high = statistics.mean(near + share * (far - near))
    half_db = (high - low) / 2 * _STEP_DB / abs(far.mean() - near.mean())
    return [
        f"TDL{case.channel}, {case.doppler_hz} Hz",
        f"{case.num_prbs}",
        f"{case.mcs}, {pusch.encoder.k:,}",
        f"{case.num_layers} × {case.num_antennas}",
        f"{case.required_db}",
        f"{case.calibration_db or ''}",
        f"{snr_db + share * step_db:.1f} ± {half_db:.1f}",
        f"{at_requirement.mean():.0%}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The SNR of 70% throughput, with its 95% interval.")
    parser.add_argument("--processes", type=int, default=12, help="independent HARQ processes per SNR")
    parser.add_argument("--turns", type=int, default=6, help="counted slots of each process")
    given, rows = parser.parse_args(), []
    for case in CASES:
        # The cases with a calibration are the tighter check, so they get more slots.
        rows.append(_row(case, given.processes * (4 if case.calibration_db else 1), given.turns))
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Channel", "Resource blocks", "MCS, payload in bits", "Layers × antennas", "Required, dB"]
    header += ["Calibration, dB", "We reach 70% at, dB", "Our throughput at the required SNR"]
    write_report("pusch_requirements", markdown_table(header, rows), timed=False)
