"""From bits to the frame that the APs receive. `CellFreeLink` and studies both get their frames here."""

import math
from typing import Any, NamedTuple

import tensorflow as tf
from sionna.phy.mapping import Mapper

from .detection.loop import Loop
from .fec.code import Code
from .fec.codec import scenario_code
from .layers.channel import CellFreeChannel
from .layers.demapper import SoftMMSEDemapper
from .layers.local_combiner import LocalMMSECombiner
from .layers.lsfd_combiner import LSFDCombiner
from .scenario import Scenario
from .tensors.seeds import Purpose, seed_for
from .view import Processing


class Draw(NamedTuple):
    """All of a batch of trials that does not depend on the SNR."""

    bits: tf.Tensor  #: [batch, num_transmitters, k]
    x: tf.Tensor  #: [batch, num_users, num_symbols]
    deployment: Any  #: with `ap_positions` and `user_positions`


class FlatTransmission:
    """The paper's frame: one codeword per user, over one channel.

    `decoder` also decides whether kernels run. A `code` takes the place of the scenario's.
    """

    def __init__(
        self, scenario: Scenario, decoder: str, precision: str | None = None, code: Code | None = None
    ) -> None:
        self.channel = CellFreeChannel(scenario, precision=precision)
        self.scenario, precision = self.channel.scenario, self.channel.precision
        frame, receiver = scenario.frame, scenario.receiver
        code = code or scenario_code(scenario, decoder, precision)
        self.encoder, self.k = code.encoder, getattr(code.encoder, "k", None) or frame.k
        self._mapper = Mapper("qam", frame.bits_per_symbol, precision=precision)
        demapper = SoftMMSEDemapper(frame.bits_per_symbol, precision=precision)
        self.processing = Processing(
            Loop(demapper, code, receiver.outer_iterations, receiver.variance, receiver.feedback),
            LocalMMSECombiner(receiver.combiner, precision=precision),
            LSFDCombiner(receiver.weights, receiver.moment_draws, decoder == "fast", precision=precision),
            frame.num_pilots,
            frame.coherence_length,
            scenario=self.scenario,
        )

    def draw(self, batch: Any, seed: tf.Tensor, deployment: Any = None) -> Draw:
        num_users = self.scenario.network.num_users if deployment is None else deployment.gain.shape[2]
        bits = tf.random.stateless_uniform(
            [batch, num_users, self.k], seed_for(seed, Purpose.BITS), 0, 2, tf.int32
        )
        bits = tf.cast(bits, self.channel.rdtype)
        codewords = tf.reshape(self.encoder(bits), [batch, num_users, self.scenario.frame.n])
        return Draw(
            bits,
            self._mapper(codewords),
            self.channel.deploy(batch, seed) if deployment is None else deployment,
        )

    def observe(self, draw: Draw, snr_db: Any, seed: tf.Tensor, active: Any = None) -> tuple[Any, Any]:
        """The observation, and the truth that only a genie is shown."""
        if snr_db is not None and self.k != self.scenario.frame.k:
            # The SNR counts the code's rate, and the channel knows only the scenario's.
            snr_db = self.channel.arguments().cast("snr_db", snr_db, float)
            snr_db += 10 * math.log10(self.scenario.frame.k / self.k)
        observation, h = self.channel(draw.x, draw.deployment, snr_db, active, seed)
        return observation, (h, draw.x)


def transmission_for(
    scenario: Scenario, decoder: str, precision: str | None = None, code: Code | None = None
) -> FlatTransmission:
    return FlatTransmission(scenario, decoder, precision, code)
