"""Our receiver on the PUSCH cases of 3GPP TS 38.104, section 8.2.1. Another case is another row of `CASES`.

A base station must deliver 70% of the payload at the stated SNR, with up to four HARQ transmissions. We have
no HARQ, so we measure the BLER p of the first transmission. The throughput is at least 1 − p, so p ≤ 0.3
meets a requirement, and a larger p decides nothing. If the second transmission always succeeds, the
throughput is 1/(1 + p), which is 70% at p = 0.43.

The requirements are those of table 8.2.1.2-2, as transcribed in the repository ocudu/ocudu-matlab. The
calibration is the mean of eight companies in a report of the 5G-IA, which we know only second hand.
"""

import argparse
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.constants import speed_of_light
from scipy.stats import binomtest
from sionna.phy import config, nr
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, ResourceGrid, ResourceGridMapper

from cellfree_sionna import CellFreeChannelEstimator, CellFreeDetector
from cellfree_sionna.fec.harq import HARQDecoder, HARQEncoder
from cellfree_sionna.scenario.block_sizes import MCS_TABLES
from cellfree_sionna.study.analysis.tables import markdown_table

from .measuring import write_report

#: Only the Doppler shift matters, so any carrier serves.
_CARRIER_HZ = 3.5e9
_BATCH = 8


class Case(NamedTuple):
    """One user with mapping type A, 14 symbols, DMRS of type 1 on symbols 2 and 11, and low correlation."""

    channel: str  #: Sionna's name of the TDL model, which ends in its delay spread in ns
    doppler_hz: float
    mcs: int  #: of table 1
    num_antennas: int
    snr_db: float  #: per resource element and receive antenna, summed over the layers
    num_layers: int = 1
    kind: str = "Requirement"
    num_prbs: int = 52
    subcarrier_spacing_khz: int = 15


CASES = (
    Case("C300", 100, mcs=16, num_antennas=2, snr_db=8.24, kind="Calibration"),
    Case("A30", 10, mcs=20, num_antennas=2, snr_db=10.48, kind="Calibration"),
    Case("B100", 400, mcs=2, num_antennas=2, snr_db=-2.5),
    Case("C300", 100, mcs=16, num_antennas=2, snr_db=10.2),
    Case("A30", 10, mcs=20, num_antennas=2, snr_db=12.2),
    Case("B100", 400, mcs=2, num_antennas=4, snr_db=-6.0),
    Case("C300", 100, mcs=16, num_antennas=4, snr_db=6.3),
    Case("A30", 10, mcs=20, num_antennas=4, snr_db=8.6),
    Case("B100", 400, mcs=2, num_antennas=2, snr_db=1.7, num_layers=2),
    Case("C300", 100, mcs=16, num_antennas=2, snr_db=18.3, num_layers=2),
    Case("B100", 400, mcs=2, num_antennas=4, snr_db=-2.0, num_layers=2),
    Case("C300", 100, mcs=16, num_antennas=4, snr_db=11.2, num_layers=2),
)


class BlockErrors(NamedTuple):
    """Whether each slot failed, `[slots]`, with two receivers that heard the same signals."""

    ours: np.ndarray  #: `CellFreeChannelEstimator`, and one pass of `centralized-ic`
    least_squares: np.ndarray  #: Sionna's estimator with linear interpolation, and its LMMSE detector
    payload_bits: int


def _grid(case: Case) -> ResourceGrid:
    pusch = nr.PUSCHConfig(num_layers=case.num_layers, num_antenna_ports=case.num_layers)
    pusch.carrier.n_size_grid, pusch.carrier.subcarrier_spacing = case.num_prbs, case.subcarrier_spacing_khz
    pusch.dmrs.additional_position, pusch.dmrs.num_cdm_groups_without_data = 1, 2
    return nr.PUSCHTransmitter(pusch).resource_grid


def _encoder(case: Case, num_symbols: int) -> HARQEncoder:
    bits_per_symbol, rate = MCS_TABLES[1][case.mcs]
    n = num_symbols * bits_per_symbol * case.num_layers
    size = int(
        nr.utils.calculate_tb_size(bits_per_symbol, rate, num_coded_bits=n, num_layers=case.num_layers)[0]
    )
    # Sionna's encoder refuses rates below 1/5, so there it is made for half as many bits.
    shorter = n // 2 if rate < 1 / 5 else n
    return HARQEncoder(nr.TBEncoder(size, shorter, rate, bits_per_symbol, case.num_layers), n=n)


def _channel(case: Case, grid: ResourceGrid) -> OFDMChannel:
    speed = case.doppler_hz * speed_of_light / _CARRIER_HZ
    delay_spread = float(f"{case.channel[1:]}e-9")
    antennas = {"num_rx_ant": case.num_antennas, "num_tx_ant": case.num_layers}
    return OFDMChannel(TDL(case.channel, delay_spread, _CARRIER_HZ, min_speed=speed, **antennas), grid)


def block_errors(case: Case, slots: int, seed: int = 1) -> BlockErrors:
    config.seed = seed
    grid, (bits_per_symbol, _) = _grid(case), MCS_TABLES[1][case.mcs]
    encoder, channel = _encoder(case, int(grid.num_data_symbols)), _channel(case, grid)
    mapper, to_layers, to_grid = (
        Mapper("qam", bits_per_symbol),
        nr.LayerMapper(case.num_layers),
        ResourceGridMapper(grid),
    )
    from_layers = nr.LayerDemapper(to_layers, bits_per_symbol)
    streams = StreamManagement(np.ones([1, 1], int), case.num_layers)
    receivers = [
        (CellFreeChannelEstimator(grid), CellFreeDetector(grid, bits_per_symbol, "all", "centralized-ic")),
        (
            nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, interpolation_type="lin"),
            LinearDetector("lmmse", "bit", "app", grid, streams, "qam", bits_per_symbol),
        ),
    ]
    # Each layer is sent with unit power.
    no = tf.constant(case.num_layers * 10 ** (-case.snr_db / 10))
    decoder, failed = HARQDecoder(encoder), [[], []]
    for start in range(0, slots, _BATCH):
        bits = BinarySource()([min(_BATCH, slots - start), 1, encoder.k])
        y = channel(to_grid(to_layers(mapper(encoder(bits)))), no)
        for (estimator, detector), outcomes in zip(receivers, failed, strict=True):
            llr = from_layers(detector(y, *estimator(y, no), no))
            outcomes.extend(np.any(decoder(llr)[0].numpy() != bits.numpy(), (1, 2)))
    return BlockErrors(*np.array(failed), encoder.k)


def _with_interval(failed: np.ndarray) -> str:
    low, high = binomtest(int(failed.sum()), len(failed)).proportion_ci(method="wilson")
    return f"{failed.mean():.2f} ({low:.2f} to {high:.2f})"


def report(slots: int) -> str:
    rows = []
    for case in CASES:
        errors = block_errors(case, slots)
        setting = f"TDL{case.channel}, {case.doppler_hz} Hz", f"{case.mcs}, {errors.payload_bits:,}"
        blers = map(_with_interval, (errors.ours, errors.least_squares))
        rows.append(
            [case.kind, *setting, f"{case.num_layers} × {case.num_antennas}", f"{case.snr_db}", *blers]
        )
    header = ["Point", "Channel", "MCS, payload in bits", "Layers × antennas", "SNR in dB"]
    return markdown_table([*header, f"Our BLER over {slots} slots", "With least squares"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The BLER at the SNRs of TS 38.104, with 95% intervals.")
    parser.add_argument("--slots", type=int, default=320, help="per case")
    write_report("pusch_requirements", report(parser.parse_args().slots), timed=False)
