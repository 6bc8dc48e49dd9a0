"""The channel estimator beside Sionna's least squares on wide NR slots, in time and in memory."""

import argparse
import resource
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import tensorflow as tf
from sionna.phy import config, nr
from sionna.phy.utils import complex_normal

from cellfree_sionna import CellFreeChannelEstimator, CellFreeDetector, SoftTBDecoder
from cellfree_sionna.study.analysis.tables import markdown_table

from .measuring import in_new_process, side_by_side, write_report

_NUM_APS, _NUM_ANTENNAS, _NOISE = 16, 4, 0.1
_SIZES_PRB = 24, 106, 273


def transmitter_of(num_prbs: int, dmrs_length: int = 2) -> nr.PUSCHTransmitter:
    """A user on each port of a DMRS of type 1 with one additional position: four per symbol of its length."""
    users = [nr.PUSCHConfig(n_rnti=port + 1) for port in range(4 * dmrs_length)]
    for port, user in enumerate(users):
        user.carrier.subcarrier_spacing, user.carrier.n_size_grid = 30, num_prbs
        user.dmrs.length, user.dmrs.additional_position, user.dmrs.dmrs_port_set = dmrs_length, 1, [port]
    return nr.PUSCHTransmitter(users)


def one_slot(transmitter: nr.PUSCHTransmitter) -> tuple[tf.Tensor, tf.Tensor]:
    """The received slot and the bits. Each link is one path, up to 1 µs early or late and 0 to 20 dB down."""
    config.seed = 1
    rng, (x, bits) = np.random.default_rng(1), transmitter(1)
    links = _NUM_APS, 1, x.shape[1], 1
    turns = 30e3 * rng.uniform(-1e-6, 1e-6, links) * np.arange(x.shape[-1])
    fading = complex_normal([_NUM_APS, _NUM_ANTENNAS, x.shape[1], 1]).numpy()
    h = fading * 10 ** rng.uniform(-1, 0, links) * np.exp(-2j * np.pi * turns)
    y = np.einsum("lnkf,ktf->lntf", h, x[0, :, 0])[None].astype(np.complex64)
    return y + complex_normal(y.shape, _NOISE), bits


def _estimations(num_prbs: int, names: tuple[str, ...], dmrs_length: int = 2) -> list[Callable[[], object]]:
    transmitter = transmitter_of(num_prbs, dmrs_length)
    grid, (y, _) = transmitter.resource_grid, one_slot(transmitter)
    makers = {
        "ours": lambda: CellFreeChannelEstimator(grid),
        "least squares": lambda: nr.PUSCHLSChannelEstimator(grid, dmrs_length, 1, 2, "lin"),
    }
    return [partial(tf.function(makers[name](), autograph=False), y, tf.constant(_NOISE)) for name in names]


def _peak_gb(num_prbs: int, name: str) -> float:
    (estimate,) = _estimations(num_prbs, (name,))
    estimate()
    estimate()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def memory() -> str:
    rows = []
    for num_prbs in _SIZES_PRB:
        ours, theirs = (in_new_process(_peak_gb, num_prbs, name) for name in ("ours", "least squares"))
        rows.append([f"{num_prbs}", f"{ours:.2f}", f"{theirs:.2f}", f"**{ours / theirs:.2f}**"])
    return markdown_table(["PRB", "Peak of our process, GB", "With least squares", "Ratio"], rows)


def time() -> str:
    rows = []
    for dmrs_length, num_prbs in product((2, 1), _SIZES_PRB):
        ours, theirs = side_by_side(*_estimations(num_prbs, ("ours", "least squares"), dmrs_length))
        rows.append(
            [f"{4 * dmrs_length}", f"{num_prbs}", f"{ours:.3f}", f"{theirs:.3f}", f"**{ours / theirs:.2f}**"]
        )
    return markdown_table(["Users", "PRB", "Our estimator, s", "Least squares, s", "Ratio"], rows)


def receiver() -> str:
    """The widest slot through `PUSCHReceiver`, with three outer iterations of `centralized-ic`."""
    transmitter = transmitter_of(_SIZES_PRB[-1])
    grid, (y, bits) = transmitter.resource_grid, one_slot(transmitter)
    detector = CellFreeDetector(grid, 4, "all", "centralized-ic", decoder=SoftTBDecoder(transmitter))
    bits_hat = nr.PUSCHReceiver(transmitter, CellFreeChannelEstimator(grid), detector)(y, _NOISE)
    row = [f"{_SIZES_PRB[-1]}", f"{np.size(bits):,}", f"{np.sum(bits_hat != bits):,}"]
    return markdown_table(["PRB through `PUSCHReceiver`", "Bits", "Wrong bits"], [row])


if __name__ == "__main__":
    parts = {"memory": memory, "time": time, "receiver": receiver}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="one of the three tables")
    only = parser.parse_args().only
    write_report("estimator", *(part() for name, part in parts.items() if only in (None, name)))
