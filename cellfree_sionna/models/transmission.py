"""Building a scenario's link from its layers, and the simplest scheduler, which sends at one fixed rate."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import tensorflow as tf
from sionna.phy.mapping import Mapper

from ..errors import InputError
from ..fec.code import Code, Encoder
from ..fec.codec import as_sent, scenario_code
from ..fec.generator import by_generator_matrix
from ..fec.own import Decoder, as_code
from ..layers.base import Layer
from ..layers.channel import CellFreeChannel
from ..layers.demapper import SoftMMSEDemapper
from ..layers.local_combiner import LocalMMSECombiner
from ..layers.lsfd_combiner import LSFDCombiner
from ..layers.precoder import CellFreePrecoder
from ..numerics.linalg import dimensions
from ..numerics.links import count
from ..numerics.seeds import Purpose, seed_for
from ..numerics.types import Size
from ..processing.grid.code import by_stream
from ..processing.loop import Loop
from ..scenario import Scenario
from ..scenario.frame import Frame
from ..schemes.receiver_layers import ReceiverLayers
from .harq_scheduler import HARQScheduler
from .records import CodingState, Counts, Reception

_State = TypeVar("_State", bound=CodingState)


class Scheduler(Protocol[_State]):
    """Decides what each user sends in each frame, from what became of its earlier ones."""

    def start(self, batch: Size, num_users: int) -> _State: ...

    def transmit(self, state: _State, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The information bits, [batch, num_users, k], and the symbols, [batch, streams, num_symbols]."""

    def loop(self, state: _State) -> Loop:
        """The demapper and the code that suit this frame."""

    def acknowledge(self, state: _State, bits: tf.Tensor, reception: Reception) -> tuple[_State, Counts]: ...


class FixedRate:
    """Every frame carries a new block per user, all with the same modulation and code."""

    def __init__(self, frame: Frame, k: int, encode: Encoder, loop: Loop, precision: str) -> None:
        self._frame, self._k, self._encode, self._loop = frame, k, encode, loop
        self._mapper = Mapper("qam", frame.bits_per_symbol, precision=precision)

    def start(self, batch: Size, num_users: int) -> CodingState:
        """The state holds nothing but its shape."""
        return (tf.zeros([batch, num_users], tf.bool),)

    def transmit(self, state: CodingState, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        (batch, num_users), num_streams = dimensions(state[0]), self._frame.streams_per_user
        shape = [batch, num_users, self._k]
        bits = tf.random.stateless_uniform(shape, seed_for(seed, Purpose.BITS), 0, 2, tf.int32)
        bits = tf.cast(bits, self._mapper.rdtype)
        shape = [batch, num_users * num_streams, self._frame.n // num_streams]
        return bits, self._mapper(tf.reshape(self._encode(bits), shape))

    def loop(self, state: CodingState) -> Loop:
        return self._loop

    def acknowledge(
        self, state: CodingState, bits: tf.Tensor, reception: Reception
    ) -> tuple[CodingState, Counts]:
        return state, {"wrong_bits": count(reception.bits_hat != bits, 3)}


@dataclass(frozen=True, eq=False)
class Transmission:
    """The sending side of a link, up to what the APs receive."""

    scheduler: Scheduler
    channel: CellFreeChannel
    encoder: Encoder
    k: int  #: information bits per block of that encoder


class GivenLayers(NamedTuple):
    """A user's layers in place of the scenario's stock ones."""

    channel: CellFreeChannel | None = None
    combiner: LocalMMSECombiner | None = None
    lsfd: LSFDCombiner | None = None
    demapper: SoftMMSEDemapper | None = None
    precoder: CellFreePrecoder | None = None

    @property
    def receiving(self) -> dict[str, Layer]:
        """Those that a selector or a receiver is to run, by the name of their argument."""
        return {name: layer for name, layer in self._asdict().items() if layer and name != "channel"}


def both_sides(
    scenario: Scenario,
    decoder: str,
    precision: str | None = None,
    code: Code | None = None,
    given: GivenLayers | None = None,
) -> tuple[Transmission, ReceiverLayers]:
    """`decoder` is "fast" or "sionna". A `code` and the `given` layers take the place of the scenario's."""
    frame, receiver, compiled = scenario.frame, scenario.receiver, decoder == "fast"
    given = given or GivenLayers()
    _check_schedulable(frame, decoder, code, given)

    def code_of(decoder: Decoder) -> Code:
        own = as_code(decoder, keep_state=receiver.keep_decoder_state)
        return by_stream(as_sent(own, frame), frame.streams_per_user)

    with tf.init_scope():
        channel = given.channel or CellFreeChannel(scenario, precision=precision)
        precision = channel.precision
        code = code or scenario_code(scenario, decoder, precision)
        assert code.encoder is not None
        k = getattr(code.encoder, "k", None) or frame.k
        demapper = given.demapper or SoftMMSEDemapper(frame.bits_per_symbol, precision=precision)
        dealt = by_stream(code, frame.streams_per_user)
        loop = Loop(demapper, dealt, receiver.outer_iterations, receiver.variance, receiver.feedback)
        scheduler: Scheduler
        if frame.is_scheduled:
            scheduler = HARQScheduler(scenario, decoder, loop, precision)
        else:
            encode = by_generator_matrix(code.encoder) if compiled else code.encoder
            scheduler = FixedRate(frame, k, encode, loop, precision)
    layers = ReceiverLayers(
        combiner=given.combiner or LocalMMSECombiner(receiver.combiner, precision=precision),
        lsfd=given.lsfd
        or LSFDCombiner(receiver.weights, receiver.moment_draws, compiled, precision=precision),
        demapper=demapper,
        loop=loop,
        code_of=code_of,
        num_pilots=frame.num_pilots * frame.streams_per_user,
        coherence_length=frame.coherence_length,
        compiled=compiled,
        num_streams=frame.streams_per_user,
        scenario=channel.scenario,
        given=tuple(given.receiving),
        precoder=given.precoder,
    )
    return Transmission(scheduler, channel, code.encoder, k), layers


def _check_schedulable(frame: Frame, decoder: str, code: Code | None, given: GivenLayers) -> None:
    if frame.is_scheduled and code:
        key = "frame.target_bler" if frame.is_adaptive else "frame.max_transmissions"
        raise InputError(
            f"With {key}, the code changes from frame to frame, so the link cannot take your own encoder or "
            'decoder. Leave them out, and give decoder="fast".'
        )
    frame.check_decoder(decoder)
    if frame.is_adaptive and given.demapper:
        raise InputError(
            "With frame.target_bler, each user has its own modulation, but your demapper has one for all. "
            "Leave it out, or fix frame.mcs."
        )
