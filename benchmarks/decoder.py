"""`FastLDPC5GDecoder` against Sionna's decoder, in its own settings, and against the core's arithmetic."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from cellfree_sionna import FastLDPC5GDecoder
from cellfree_sionna.fec.graph import tanner_graph
from cellfree_sionna.numerics.kernels.runtime import aligned, kernel, one_thread_per_kernel
from cellfree_sionna.numerics.kernels.simd import LANES, load, minimum, store
from cellfree_sionna.study.analysis.tables import markdown_table
from cellfree_sionna.study.running.limits import usable_cores

from .measuring import Ratio, on_threads, ratio_table, side_by_side, write_report

#: k, n, the codewords of one measurement, and the batch sizes tried for Sionna
_CODES = (128, 256, 4096, (32, 128, 512)), (1024, 2048, 512, (8, 32, 128)), (4224, 8448, 128, (8, 32))

_LAYERED = {"cn_schedule": "layered", "num_iter": 10}
_MIN_SUM = {"cn_update": "offset-minsum", **_LAYERED}
_DECODERS: dict[str, dict[str, Any]] = {
    "Exact, flooding, 20 iterations (default)": {},
    "Exact, flooding, 20, `early_stop`": {"early_stop": True},
    "Exact, layered, 10 iterations": _LAYERED,
    "Offset min-sum, layered, 10 iterations": _MIN_SUM,
    "Offset min-sum, layered, 10, `early_stop`": _MIN_SUM | {"early_stop": True},
    "Offset min-sum, layered, 20 iterations": _MIN_SUM | {"num_iter": 20},
}
#: k, n, Eb/N0 in dB, and the number of codewords, at block error rates near 1e-2 and 1e-3
_ERROR_POINTS = ((128, 256, 2.7, 2**15), (128, 256, 3.25, 2**18), (1024, 2048, 1.6, 2**13))
#: Vector operations for an edge of layered min-sum, without loads and stores
_MIN_SUM_OPERATIONS = 14


class Setting(NamedTuple):
    cn_update: str
    xla: bool
    batch: int
    callers: int  #: threads that call the decoder at once


def noisy_codewords(encoder: LDPC5GEncoder, count: int, ebno_db: float = 3.0) -> tuple[np.ndarray, tf.Tensor]:
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(count, encoder.k)).astype(np.float32)
    return bits, tf.constant(_with_noise(encoder(bits).numpy(), encoder.coderate, ebno_db, rng))


def _with_noise(code_bits: np.ndarray, rate: float, ebno_db: float, rng: np.random.Generator) -> np.ndarray:
    """The LLRs of BPSK in Gaussian noise."""
    mean = 4 * rate * 10 ** (ebno_db / 10)
    return mean * (2 * code_bits - 1) + (2 * mean) ** 0.5 * rng.standard_normal(code_bits.shape, np.float32)


class Rival:
    """Sionna's decoder in each of its exact settings."""

    def __init__(self, encoder: LDPC5GEncoder, llr: tf.Tensor) -> None:
        self._llr = llr
        self.decoders = {
            (name, xla): tf.function(LDPC5GDecoder(encoder, cn_update=name), jit_compile=xla)
            for name in ("boxplus", "boxplus-phi")
            for xla in (True, False)
        }

    def work(self, setting: Setting, share: int = 1) -> Callable[[], None]:
        decode, llr = self.decoders[setting[:2]], self._llr[: len(self._llr) // share]
        batches = tf.split(llr, len(llr) // setting.batch)
        return partial(on_threads, lambda batch: decode(batch).numpy(), batches, setting.callers)

    def fastest(self, settings: list[Setting]) -> Setting:
        return settings[np.argmin(side_by_side(*(self.work(setting, 2) for setting in settings), repeats=1))]


def ratios() -> tuple[list[Ratio], list[str]]:
    """Against Sionna's decoder, with notes on its settings."""
    found, notes, chosen = [], [], []
    for k, n, count, batches in _CODES:
        encoder = LDPC5GEncoder(k, n)
        llr = noisy_codewords(encoder, count)[1]
        rival, start = Rival(encoder, llr), chosen[0] if chosen else Setting("boxplus", True, 0, 1)
        best = rival.fastest(
            [start._replace(batch=b, callers=c) for b in batches for c in {1, usable_cores()}]
        )
        if not chosen:
            best = rival.fastest([Setting(*key, *best[2:]) for key in rival.decoders])
        chosen.append(best)
        fast = [partial(FastLDPC5GDecoder(encoder, early_stop=early), llr) for early in (False, True)]
        theirs, full, early = (count / seconds for seconds in side_by_side(rival.work(best), *fast))
        sides = f"against {theirs:,.0f} codewords/s"
        found.append(Ratio(f"Decoder, ({k}, {n}), 20 iterations", f"{full:,.0f} {sides}", full / theirs))
        notes.append(
            f"Sionna's best for ({k}, {n}): `{best.cn_update}`, {'XLA' if best.xla else 'graph mode'}, "
            f"batches of {best.batch} from {best.callers} thread(s)."
        )
        if len(chosen) == 1:
            found.append(
                Ratio("The same with `early_stop`, at 3 dB", f"{early:,.0f} {sides}", early / theirs)
            )
            notes.append(_block_errors(encoder, rival.decoders[best[:2]], best.batch))
    return found, notes


def _block_errors(encoder: LDPC5GEncoder, sionna: Any, batch: int) -> str:
    bits, llr = noisy_codewords(encoder, 2**15)
    decided = [tf.concat([sionna(part) for part in tf.split(llr, len(llr) // batch)], 0)]
    decided += [FastLDPC5GDecoder(encoder, early_stop=early)(llr) for early in (False, True)]
    theirs, full, early = (np.any(hat != bits, 1) for hat in decided)
    return (
        f"Of {len(bits):,} codewords at Eb/N0 = 3 dB, Sionna's decoder fails on {theirs.sum()}, the fast "
        f"one on {full.sum()}, and with `early_stop` on {early.sum()}. Of those that Sionna decodes, the "
        f"fast one misses {np.sum(full & ~theirs)}."
    )


def _on_one_core(*works: Callable[[], Any]) -> np.ndarray:
    """The median CPU seconds of each. They take turns, and an eager decoder then stays in this thread."""
    seconds = np.zeros((10, len(works)))
    with one_thread_per_kernel():
        for turn, index in np.ndindex(seconds.shape):
            start = time.thread_time()
            works[index]()
            seconds[turn, index] = time.thread_time() - start
    return np.median(seconds[1:], 0)


def _speeds(encoder: LDPC5GEncoder) -> str:
    """At 0 dB few codewords settle or pass their checks, so the decoders make all their iterations."""
    decoders = [FastLDPC5GDecoder(encoder, **options) for options in _DECODERS.values()]
    count, columns = 2**12, []
    for ebno_db in (0.0, 3.0):
        llr = noisy_codewords(encoder, count, ebno_db)[1]
        seconds = _on_one_core(*(partial(decoder, llr) for decoder in decoders))
        columns.append([f"{count / each:,.0f} ({seconds[0] / each:.2f}×)" for each in seconds])
    header = [f"({encoder.k}, {encoder.n}), codewords/s on one core", "Eb/N0 = 0 dB", "3 dB"]
    return markdown_table(header, zip(_DECODERS, *columns, strict=True))


def _failures() -> str:
    header, columns, batch, rng = ["Failed codewords"], [], 2**10, np.random.default_rng(1)
    for k, n, ebno_db, count in _ERROR_POINTS:
        encoder, failures = LDPC5GEncoder(k, n), np.zeros(len(_DECODERS), int)
        decoders = [FastLDPC5GDecoder(encoder, **options) for options in _DECODERS.values()]
        bits = rng.integers(2, size=(batch, k)).astype(np.float32)
        code_bits = encoder(bits).numpy()
        for _ in range(count // batch):
            llr = _with_noise(code_bits, k / n, ebno_db, rng)
            failures += [np.any(decoder(llr).numpy() != bits, 1).sum() for decoder in decoders]
        header.append(f"{count:,} of ({k}, {n}) at {ebno_db} dB")
        columns.append([f"{each:,} ({each / failures[0]:.2f}×)" for each in failures])
    return markdown_table(header, zip(_DECODERS, *columns, strict=True))


def _few_long_codewords() -> str:
    encoder = LDPC5GEncoder(4224, 8448)
    decoder, llr = FastLDPC5GDecoder(encoder), noisy_codewords(encoder, 64, 1.5)[1]
    slots = tf.split(llr, len(llr) // 8)
    full, few = _on_one_core(partial(decoder, llr), lambda: [decoder(slot) for slot in slots])
    return (
        f"At 1.5 dB, one core decodes {len(llr) / full:,.0f} codewords/s of (4224, 8448) in a batch of "
        f"{len(llr)}. In batches of 8, a codeword takes {few / full:.2f} times as long.\n"
    )


@kernel
def _divide(room: np.ndarray, rounds: int) -> None:
    for _ in range(rounds):
        for index in range(len(room) // LANES):
            store(room, index, 3 / load(room, index))


@kernel
def _mix_shorts(room: np.ndarray, rounds: int) -> None:
    """Three operations a round, in independent chains."""
    a, b, c, d, e, f = (
        load(room, 0),
        load(room, 1),
        load(room, 2),
        load(room, 3),
        load(room, 4),
        load(room, 5),
    )
    for _ in range(rounds // 2):
        a, b, c, d, e, f = a - b, b, c ^ d, d, minimum(e, f), f
        a, b, c, d, e, f = a, b ^ a, c, d - c, e, f - e
    store(room, 0, a ^ b ^ c ^ d ^ e ^ f)


def _limits(encoder: LDPC5GEncoder) -> str:
    llr, rounds = noisy_codewords(encoder, 2**12, 0.0)[1], 2**17
    floats, shorts = aligned(64 * LANES, np.dtype(np.float32)), aligned(12 * LANES, np.dtype(np.int16))
    floats[:], shorts[:] = 1.5, np.arange(len(shorts))
    exact, min_sum, dividing, mixing = _on_one_core(
        partial(FastLDPC5GDecoder(encoder), llr),
        partial(FastLDPC5GDecoder(encoder, **_MIN_SUM), llr),
        partial(_divide, floats, rounds),
        partial(_mix_shorts, shorts, 64 * rounds),
    )
    edges = len(tanner_graph(encoder).edge_variable) * len(llr) / 1e9
    divisions, operations = floats.size * rounds / dividing / 1e9, 3 * 64 * rounds * 2 * LANES / mixing / 1e9
    rows = [
        ("Exact, flooding", 20 * edges / exact, divisions, "one division"),
        (
            "Offset min-sum, layered",
            10 * edges / min_sum,
            operations / _MIN_SUM_OPERATIONS,
            f"{_MIN_SUM_OPERATIONS} operations on shorts",
        ),
    ]
    return markdown_table(
        ["Billions of edges/s at 0 dB", "Measured", "Limit", "Set by, per edge"],
        ((name, f"{rate:.2f}", f"{limit:.2f}", cause) for name, rate, limit, cause in rows),
    )


def main() -> None:
    short, (found, notes) = LDPC5GEncoder(128, 256), ratios()
    own = _speeds(short), _failures(), _few_long_codewords(), _limits(short)
    write_report("decoder", ratio_table(found), "".join(f"- {note}\n" for note in notes), *own)


if __name__ == "__main__":
    main()
