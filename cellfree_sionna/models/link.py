"""The end-to-end link as a Keras model."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, NoReturn

import keras
import tensorflow as tf
from sionna.phy.channel import ChannelModel

from ..channel.sionna_models import with_channel_model
from ..errors import InputError
from ..fec.code import Encoder
from ..fec.fast import FastLDPC5GDecoder
from ..fec.own import Decoder, link_code
from ..fec.saving import decoder_config
from ..layers.base import (
    Config,
    Layer,
    ScenarioLike,
    as_scenario,
    from_saved,
    untracked_parts,
    weights_inside,
)
from ..layers.channel import CellFreeChannel
from ..layers.demapper import SoftMMSEDemapper
from ..layers.local_combiner import LocalMMSECombiner
from ..layers.lsfd_combiner import LSFDCombiner
from ..layers.precoder import CellFreePrecoder
from ..layers.selector import LLRMAPSelector
from ..numerics.linalg import dimensions
from ..numerics.seeds import as_seed
from ..numerics.symbolic import as_record, layers_inside, serializable, without_autograph
from ..numerics.types import Seed, TensorLike
from ..schemes.registry import SELECTORS, check_downlink_selectors, default_receiver, parse_receiver
from ..signals.deployment import Deployment
from ..signals.observation import Observation, Slot
from .own_layers import (
    SelectorLayer,
    check_fits_link,
    checked_layers,
    selector_scheme,
    warn_if_se_misses_channel,
)
from .pipeline import Pipeline
from .records import Outcome
from .step_use import StepUse
from .transmission import both_sides


class _DetailsFields(NamedTuple):
    bits: tf.Tensor
    """`[batch, num_users, k]`"""
    bits_hat: tf.Tensor
    """After each outer iteration, `[iterations, batch, num_users, k]`."""
    llr: tf.Tensor
    """Into the decoder in each outer iteration, `[iterations, batch, num_users, n]`."""
    serving: tf.Tensor
    """The links used, `[batch, num_aps, num_users]`."""
    se: tf.Tensor
    """Spectral efficiency in bit/s/Hz, `[batch, num_users]`. For a distributed receiver, the LSFD bound.
    NaN for a registered or quantising receiver that states no SINR."""
    se_frame: tf.Tensor
    """The same from this frame's own SINR, before any cancelling."""
    fronthaul: tf.Tensor
    """Complex scalars sent by selector and receiver, `[batch]`. NaN if the receiver states none."""
    observation: Observation | Slot
    """What the receiver saw: an `Observation` with its deployment, or on a grid a `Slot`."""


class Details(_DetailsFields):
    """All that `CellFreeLink.details` found out about a batch of frames.

    It is a tuple from `bits` to `observation`. What a loss may need besides are attributes, which a
    `tf.function` can use but does not return.
    """

    code_bits: tf.Tensor
    """The bits that `llr` is about, `[batch, num_users, n]`."""
    h: tf.Tensor
    """The true channel, shaped as `observation.h_hat`."""
    link_weights: tf.Tensor
    """A soft selector's weights, or else 1 for each link and 0 elsewhere, `[batch, num_aps, num_users]`."""


@dataclass(frozen=True, eq=False)
class _Arguments:
    """The link's arguments that may be objects. They stand in here to be kept from Keras's tracking."""

    by_name: dict[str, object]


@serializable
class CellFreeLink(Layer, keras.Model):
    """Bits → 5G LDPC → QAM → cell-free channel → AP selection → iterative detection and decoding → bits.

    The link calls five layers, and each may be your own. It tracks their weights, and is saved with them.

    Args:
        scenario: A `Scenario`, or its name or path.
        selector: A selector's name, with options after colons: "llsf:aps_per_user=2". Or a layer that is
            called as `selector(y, h_hat, error_covariance, gain, power)`, as `LLRMAPSelector` is, and
            returns `serving`, or for a distributed receiver link weights in [0, 1].
        receiver: A receiver's name, with options likewise, by default "soft-ic". In the downlink, a
            precoder's, by default the scenario's `receiver.combiner`.
        decoder: "sionna" is pure TensorFlow, with gradients. "fast" decodes, draws the LSFD statistics and
            multiplies small matrices in compiled kernels. Or your own decoder, from LLRs `[..., n]` to the
            information bits, their LLRs, the code bits' posterior LLRs, or a pair of both.
        encoder: Your own, from `[..., k]` to the frame's n bits. By default, that of your `decoder`.
        channel_model: A Sionna `ChannelModel` in place of the scenario's fading: of the whole network, or
            of one link, which is then drawn for each link at the scenario's gain. It is not saved.
        channel: A `CellFreeChannel` of the same scenario, or an instance of a subclass.
        combiner: A `LocalMMSECombiner` likewise, in place of the scenario's `receiver.combiner`.
        lsfd: An `LSFDCombiner` likewise, in place of `receiver.weights` and `receiver.moment_draws`.
        demapper: A `SoftMMSEDemapper` likewise, of the scenario's modulation.
        precoder: A `CellFreePrecoder` likewise, in the downlink.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> link = CellFreeLink("small", "llsf", combiner=LocalMMSECombiner("l-mmse"), decoder="fast")
        >>> bits, bits_hat = link(batch_size=2, snr_db=10.0)
        >>> bits_hat.shape
        TensorShape([2, 8, 128])
    """

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        selector: SelectorLayer | str = "llr-m",
        receiver: str | None = None,
        decoder: Decoder | str = "sionna",
        *,
        encoder: Encoder | None = None,
        channel_model: ChannelModel | None = None,
        channel: CellFreeChannel | None = None,
        combiner: LocalMMSECombiner | None = None,
        lsfd: LSFDCombiner | None = None,
        demapper: SoftMMSEDemapper | None = None,
        precoder: CellFreePrecoder | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        scenario = as_scenario(scenario)
        if channel_model is None and isinstance(channel, CellFreeChannel) and not scenario.channel.own_model:
            channel_model = channel.scenario.channel_model
        scenario = with_channel_model(scenario, channel_model)
        selector, decoder, encoder = from_saved(selector), from_saved(decoder), from_saved(encoder)
        precoder = from_saved(precoder)
        if receiver is None:
            is_given = isinstance(precoder, CellFreePrecoder) and scenario.frame.direction == "downlink"
            receiver = precoder.precoder if precoder and is_given else default_receiver(scenario)
        super().__init__({"receiver": receiver}, precision, **kwargs)
        bits = scenario.frame.bits_per_symbol
        own = {"channel": channel, "combiner": combiner, "lsfd": lsfd, "demapper": demapper}
        given = checked_layers(self.precision, bits, precoder=precoder, **own)
        check_fits_link(given, scenario)
        if callable(selector):
            selecting = selector_scheme(selector, self.precision, bits, scenario)
        else:
            selecting = SELECTORS.parse(selector, scenario)
        receiving = parse_receiver(receiver, scenario)
        check_downlink_selectors(scenario, [selecting])
        # A fast decoder of the user's own brings the other kernels with it.
        mode = "fast" if isinstance(decoder, FastLDPC5GDecoder) else "sionna"
        mode = decoder if isinstance(decoder, str) else mode
        code = link_code(scenario, encoder, decoder)
        transmission, layers = both_sides(scenario, mode, self.precision, code, given)
        self.pipeline = Pipeline(transmission, layers, selecting, receiving, StepUse(given.receiving))
        arguments = {"selector": selector, "decoder": decoder, "encoder": encoder} | given._asdict()
        self._objects = _Arguments(arguments)
        self.scenario = self._settings["scenario"] = transmission.channel.scenario
        self.channel, self.encoder = transmission.channel, transmission.encoder
        self.selector = (
            selector if callable(selector) else LLRMAPSelector(self.scenario, precision=self.precision)
        )
        self.combiner, self.lsfd, self.demapper = layers.combiner, layers.lsfd, layers.demapper
        self.precoder = layers.precoder
        self._trained = weights_inside([encoder, decoder, *map(untracked_parts, (selector, *given))])
        self.make_read_only(*arguments, "scenario", "pipeline", "receiver", "channel_model")

    def _object_settings(self) -> Config:
        return {name: decoder_config(part) for name, part in self._objects.by_name.items()}

    def load_own_variables(self, store: object) -> None:
        self._build_inner_layers()
        super().load_own_variables(store)

    def set_weights(self, weights: list[TensorLike]) -> None:
        self._build_inner_layers()
        super().set_weights(weights)

    def _build_inner_layers(self) -> None:
        """A layer inside the user's may make its weights at its first call. They must exist to be loaded."""
        if not all(layer.built for layer in layers_inside(self)):
            self._run("bits", 1, 0.0, None, None, 0)

    def fit(self, *_: object, **__: object) -> NoReturn:
        """A link draws its own frames, so Keras's loops over a data set do not apply to it."""
        raise InputError(
            "A link draws its own frames, so it has no fit, evaluate or predict. To train it, compute a loss "
            "from link.details(batch_size, snr_db) under a tf.GradientTape, and apply the gradients to "
            'link.trainable_variables. The manual\'s page "Your own layer" has such a loop.'
        )

    evaluate = predict = train_on_batch = test_on_batch = predict_on_batch = fit

    def call(
        self,
        batch_size: TensorLike,
        snr_db: TensorLike | None = None,
        *,
        ebno_db: TensorLike | None = None,
        deployment: Deployment | None = None,
        active: TensorLike | None = None,
        seed: Seed = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Simulate `batch_size` frames.

        Args:
            batch_size: Number of frames.
            snr_db: The network's SNR, a scalar or `[batch]`. By default the scenario's powers stay unscaled.
            ebno_db: Another name for `snr_db`, which Sionna's `sim_ber` and `PlotBER` use.
            deployment: From `link.channel.deploy`, to hold one fixed. By default each frame gets a new one.
            active: Who sends, `[batch, num_users]` or `[num_users]`. The others' bits are all 0.
            seed: One or two integers. By default one is taken from Sionna's generator.

        Returns:
            `bits` and `bits_hat`, each `[batch, num_users, k]`.
        """
        if snr_db is not None and ebno_db is not None:
            raise InputError("Give snr_db or ebno_db, not both.")
        self._refuse_without_study()
        outcome = self._run(
            "bits", batch_size, ebno_db if snr_db is None else snr_db, deployment, active, seed
        )
        sending = self._sending(outcome)
        assert outcome.reception.bits_hat is not None
        return outcome.bits * sending, outcome.reception.bits_hat[-1] * sending

    @without_autograph
    def details(
        self,
        batch_size: TensorLike,
        snr_db: TensorLike | None = None,
        *,
        deployment: Deployment | None = None,
        active: TensorLike | None = None,
        seed: Seed = None,
    ) -> Details:
        """The same simulation, with each iteration's LLRs and bits, the serving sets and the SE."""
        self._refuse_without_study()
        outcome = self._run("rates", batch_size, snr_db, deployment, active, seed)
        warn_if_se_misses_channel(self.channel)
        sending, selection, reception = self._sending(outcome), outcome.selection, outcome.reception
        assert reception.view
        details = Details(
            bits=outcome.bits * sending,
            bits_hat=reception.bits_hat * sending,
            llr=reception.llr,
            serving=reception.serving[-1],
            se=reception.se,
            se_frame=reception.se_frame,
            fronthaul=selection.fronthaul + reception.fronthaul[-1],
            observation=reception.view.observation,
        )
        details.code_bits = tf.reshape(self.encoder(outcome.bits), dimensions(reception.llr)[1:])
        details.h = outcome.frame.h
        if selection.link_weights is None:
            details.link_weights = tf.cast(details.serving, self.rdtype)
        else:
            details.link_weights = reception.view.per_transmitter(selection.link_weights)
        return details

    def _refuse_without_study(self) -> None:
        if (frame := self.scenario.frame).is_scheduled:
            key = "frame.target_bler" if frame.is_adaptive else "frame.max_transmissions"
            raise InputError(
                f"With {key}, each frame depends on the earlier frames of its drop, so this link needs a "
                "study: run_study({'name': link}, out, frames=30)."
            )

    def _run(
        self,
        until: Literal["bits", "rates"],
        batch_size: TensorLike,
        snr_db: TensorLike | None,
        deployment: Deployment | None,
        active: TensorLike | None,
        seed: Seed,
    ) -> Outcome:
        pipeline = replace(self.pipeline, until=until)
        if deployment is not None:
            deployment = as_record(Deployment, deployment, "deployment", "CellFreeChannel.deploy")
        drop = pipeline.drop(self.arguments().batch_size(batch_size), as_seed(seed), deployment)
        _, outcome = pipeline.frame(drop, pipeline.start(drop, snr_db, active), drop.first)
        pipeline.require_finite(outcome.reception)
        return outcome

    def _sending(self, outcome: Outcome) -> tf.Tensor:
        """[batch, num_users, 1], which is 1 for the active users and 0 for the others."""
        power = outcome.frame.observation.power[:, :: self.scenario.frame.streams_per_user]
        return tf.cast(power > 0, self.rdtype)[..., None]
