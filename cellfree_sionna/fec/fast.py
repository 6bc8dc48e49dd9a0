"""The compiled 5G LDPC decoder."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec.ldpc import LDPC5GEncoder

from ..errors import InputError
from ..numerics.control_flow import under_xla
from ..numerics.kernels.ldpc import LLR_MAX
from ..numerics.types import TensorLike
from .decodable import warn_of_encoder
from .graph import tanner_graph
from .lanes import LaneDecoder, kernel_rule
from .options import (
    check_flag,
    check_llr_type,
    check_num_iter,
    check_precision,
    check_rule,
    refuse_what_is_lacking,
)

#: Its name in the refusal of a gradient
FAST_DECODER = "The fast decoder"
Shape: TypeAlias = tf.TensorShape | tuple[int, ...]


class FastLDPC5GDecoder(Block):
    """Belief propagation on all CPU cores, in place of Sionna's `LDPC5GDecoder`.

    It follows Sionna's schedules and clips LLRs at ±20 as Sionna does. It runs eagerly and in
    `tf.function`. It does not compile under XLA, has no gradient, and computes in single precision.
    It warns of a code that fails even without noise.

    Args:
        encoder: The Sionna encoder whose code, rate matching and interleaver are undone.
        hard_out: Return bits instead of posterior LLRs.
        return_infobits: Return the `k` information bits instead of the `n` code bits.
        num_iter: Number of iterations, at most 10,000.
        early_stop: Finish a codeword once it passes all parity checks. Its LLRs are then smaller.
        cn_update: "boxplus" or "boxplus-phi", which both name exact sum-product decoding; "minsum";
            or "offset-minsum", with Sionna's offset of 0.5. The last two round the LLRs to steps of 1/32.
        cn_schedule: "flooding" or "layered".
        return_state: Also return the decoder's state, from which a later call can go on.
        precision: "single" or "double", for the output. Defaults to Sionna's `config.precision`.
        **sionnas: Sionna's other keywords, which are refused unless they ask for what is done anyway.

    Call it with LLRs log P(1)/P(0) of shape `[..., n]`, and optionally a `num_iter` for this call.
    It returns `[..., k]` or `[..., n]`, and with `return_state` a pair of that and the state.

    Give that state as `msg_v2c` to go on decoding with new LLRs. It has the shape `[..., state_size]`, and
    suits any fast decoder of the same code, but not Sionna's. Under flooding the results are Sionna's.
    Under the layered schedule all messages are kept, where Sionna keeps only those of the first layer.

    >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
    >>> decoder = FastLDPC5GDecoder(LDPC5GEncoder(64, 128), num_iter=5, return_state=True)
    >>> llr = np.full([3, 128], -2.0)
    >>> bits, state = decoder(llr)
    >>> bits, state = decoder(llr, msg_v2c=state)
    >>> bits.shape
    TensorShape([3, 64])
    """

    _encoder: LDPC5GEncoder
    _num_iter: int
    _hard_out: bool
    _return_infobits: bool
    _return_state: bool
    _layered: bool
    _lanes: LaneDecoder
    _wanted: np.ndarray

    def __init__(
        self,
        encoder: LDPC5GEncoder,
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        early_stop: bool = False,
        *,
        cn_update: str = "boxplus-phi",
        cn_schedule: str = "flooding",
        return_state: bool = False,
        precision: str | None = None,
        **sionnas: object,
    ) -> None:
        super().__init__(precision=check_precision(precision))
        if not isinstance(encoder, LDPC5GEncoder):
            raise InputError(f"encoder must be Sionna's LDPC5GEncoder, not {type(encoder).__name__}.")
        refuse_what_is_lacking(**sionnas)
        self._encoder = encoder
        self._hard_out = check_flag("hard_out", hard_out)
        self._return_state = check_flag("return_state", return_state)
        early_stop = check_flag("early_stop", early_stop)
        cn_update, cn_schedule = check_rule(cn_update, cn_schedule)
        #: The keywords that make this decoder's arithmetic again
        self.rule_options = {"early_stop": early_stop, "cn_update": cn_update, "cn_schedule": cn_schedule}
        self._layered = cn_schedule == "layered"
        graph = tanner_graph(encoder)
        self._lanes = LaneDecoder(encoder, graph, kernel_rule(cn_update, self._layered, early_stop))
        self._return_infobits = check_flag("return_infobits", return_infobits)
        self._wanted = np.arange(encoder.k, dtype=np.int32) if self._return_infobits else graph.sent
        self.num_iter = num_iter

    @property
    def encoder(self) -> LDPC5GEncoder:
        """The code is laid out for it once, so it cannot be replaced."""
        return self._encoder

    @property
    def k(self) -> int:
        """Information bits per codeword."""
        return self.encoder.k

    @property
    def n(self) -> int:
        """Code bits per codeword, after rate matching."""
        return self.encoder.n

    @property
    def coderate(self) -> float:
        return self.k / self.n

    @property
    def state_size(self) -> int:
        """Numbers in the state of one codeword."""
        return self._lanes.state_size

    @property
    def llr_max(self) -> float:
        return LLR_MAX

    @llr_max.setter
    def llr_max(self, value: float) -> None:
        refuse_what_is_lacking(llr_max=value)

    @property
    def num_iter(self) -> int:
        """The iterations of a call that names none."""
        return self._num_iter

    @num_iter.setter
    def num_iter(self, value: int) -> None:
        self._num_iter = check_num_iter(value)
        warn_of_encoder(self.encoder, self.n, self._num_iter, self._layered)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> tf.Tensor | tuple[tf.Tensor, tf.Tensor]:
        # Sionna's way in takes as long as dozens of short codewords, and is needed only to build.
        return self.call(*args, **kwargs) if self.built else super().__call__(*args, **kwargs)

    def _convert_to_tensor(self, value: Any) -> Any:
        # An eager call runs no TensorFlow operation, since those can hang in a forked process.
        return value

    @tf.autograph.experimental.do_not_convert
    def call(
        self,
        llr: TensorLike,
        *,
        num_iter: int | tf.Tensor | None = None,
        msg_v2c: TensorLike | None = None,
        **sionnas: object,
    ) -> tf.Tensor | tuple[tf.Tensor, tf.Tensor]:
        refuse_what_is_lacking(**sionnas)
        if msg_v2c is None and not self._return_state:
            return self.decode_variables(llr, self._wanted, num_iter)
        out, state = self.resume_variables(llr, self._wanted, msg_v2c, num_iter)
        return (out, state) if self._return_state else out

    def decode_variables(
        self, llr: TensorLike, wanted: np.ndarray, num_iter: int | tf.Tensor | None = None
    ) -> tf.Tensor:
        """Decode, and return the variables `wanted` of the code's `TannerGraph`."""
        (out,) = self._on_arrays(partial(self._decode, wanted), [self._checked(llr)], num_iter, [len(wanted)])
        return out

    def resume_variables(
        self,
        llr: TensorLike,
        wanted: np.ndarray,
        state: TensorLike | None,
        num_iter: int | tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The same, going on from `state` if there is one, and the state that was reached."""
        inputs = [self._checked(llr)]
        if state is not None:
            inputs.append(_as_array(state))
            check_llr_type(inputs[1].dtype, "msg_v2c")
            self._check_state(inputs[0].shape, inputs[1].shape)
        widths = [len(wanted), self.state_size]
        out, reached = self._on_arrays(partial(self._resume, wanted), inputs, num_iter, widths)
        return out, reached

    def _checked(self, llr: TensorLike) -> np.ndarray | tf.Tensor:
        array = _as_array(llr)
        check_llr_type(array.dtype)
        if tf.TensorShape(array.shape)[-1:] != [self.n]:
            raise InputError(f"llr must have shape [..., n={self.n}], but has shape {array.shape}.")
        return array

    def _check_state(self, llr_shape: Shape, state_shape: Shape) -> None:
        expected = [*llr_shape[:-1], self.state_size]
        if not tf.TensorShape(state_shape).is_compatible_with(expected):
            raise InputError(
                f"msg_v2c must be the state that a FastLDPC5GDecoder of this code returned, of shape "
                f"{expected}, but has shape {state_shape}. The state of Sionna's decoder has another layout."
            )

    def _on_arrays(
        self,
        run: Callable[..., list[np.ndarray]],
        inputs: list[np.ndarray | tf.Tensor],
        num_iter: int | tf.Tensor | None,
        widths: list[int],
    ) -> list[tf.Tensor]:
        """Call `run(num_iter, *inputs)` now or in the graph. Its results' last axes have these `widths`."""
        if not tf.is_tensor(num_iter):
            num_iter = self.num_iter if num_iter is None else check_num_iter(num_iter)
        if tf.executing_eagerly():
            real = self.rdtype.as_numpy_dtype
            return [tf.convert_to_tensor(out.astype(real, copy=False)) for out in run(num_iter, *inputs)]
        if under_xla():
            raise InputError("FastLDPC5GDecoder cannot run under XLA. Use graph mode, or Sionna's decoder.")
        constants = [tf.stop_gradient(tf.cast(given, tf.float32)) for given in inputs]
        results = tf.numpy_function(run, [num_iter, *constants], [tf.float32] * len(widths), stateful=False)
        return [
            tf.ensure_shape(tf.cast(out, self.rdtype), [*inputs[0].shape[:-1], width])
            for out, width in zip(tf.nest.flatten(results), widths, strict=True)
        ]

    def _decode(self, wanted: np.ndarray, num_iter: int, llr: np.ndarray) -> list[np.ndarray]:
        out = self._lanes.decode(llr.reshape(-1, self.n), wanted, check_num_iter(num_iter), self._hard_out)
        return [out.reshape(*llr.shape[:-1], len(wanted))]

    def _resume(
        self, wanted: np.ndarray, num_iter: int, llr: np.ndarray, state: np.ndarray | None = None
    ) -> list[np.ndarray]:
        if state is not None:
            # A graph may learn its sizes only now, and the kernel checks no bounds.
            self._check_state(llr.shape, state.shape)
            state = state.reshape(-1, self.state_size)
        rows = llr.reshape(-1, self.n)
        results = self._lanes.resume(rows, state, wanted, check_num_iter(num_iter), self._hard_out)
        return [out.reshape(*llr.shape[:-1], out.shape[1]) for out in results]


def _as_array(values: TensorLike) -> np.ndarray | tf.Tensor:
    return np.asarray(values) if tf.executing_eagerly() else tf.convert_to_tensor(values)
