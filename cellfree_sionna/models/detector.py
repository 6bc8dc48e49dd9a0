"""The cell-free receiver, called as Sionna's OFDM detectors are."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ..errors import InputError, whole_number
from ..fec.code import LARGEST_LLR
from ..fec.own import Decoder
from ..fec.saving import decoder_config
from ..layers.base import Config, Layer, from_saved, untracked_parts, weights_inside
from ..layers.demapper import MAX_BITS_PER_SYMBOL, SoftMMSEDemapper
from ..layers.local_combiner import LocalMMSECombiner, as_combiner
from ..layers.lsfd_combiner import LSFDCombiner, as_lsfd, check_same_links
from ..layers.selector import MAX_ROUNDS
from ..numerics.checks import flag, warn_unused
from ..numerics.linalg import dimensions
from ..numerics.seeds import as_seed
from ..numerics.symbolic import as_record, entry_point, serializable
from ..numerics.types import TensorLike
from ..processing.grid.code import GridCode
from ..processing.grid.grid_config import as_grid, grid_to_config
from ..processing.grid.slots import DataElements
from ..processing.loop import Loop
from ..processing.options import MOST
from ..schemes.receiver_layers import ReceiverLayers
from ..schemes.registry import RECEIVERS, SELECTORS, Scheme
from ..schemes.traits import Setup
from ..signals.moments import DropStatistics, Moments
from ..signals.selection import Selection
from .own_layers import (
    SelectorLayer,
    checked_layers,
    selector_scheme,
    warn_of_unused_draws,
)
from .pipeline import Pipeline
from .records import ReceivedFrame, Reception
from .step_use import StepUse


class SlotDetails(NamedTuple):
    """What `CellFreeDetector.details` found out about a batch of slots."""

    llr: tf.Tensor
    """The detector's output, `[batch, num_tx, num_streams_per_tx, n]`."""
    serving: tf.Tensor
    """The links used, `[batch, num_aps, num_tx]`."""
    weights: tf.Tensor
    """The LSFD weights of `soft-ic` and `lsfd`, `[batch, num_aps, num_tx, num_streams_per_tx]`."""


@serializable
class CellFreeDetector(Layer):
    """AP selection and iterative detection on a resource grid, with the APs as Sionna's receivers.

    Combining and soft interference cancellation work on each resource element. The serving sets and the LSFD
    weights are decided once per slot, from its estimates. It can be the `mimo_detector` of Sionna's
    `PUSCHReceiver`.

    Args:
        resource_grid: With any guard carriers, pilot pattern and number of streams.
        num_bits_per_symbol: Of the QAM.
        selector: A selector's name, with options after colons, or a layer as for `CellFreeLink`. A user's
            streams share its APs.
        receiver: A receiver's name, likewise.
        combiner: The APs' combiner: "l-mmse", "lp-mmse", "mr", or a `LocalMMSECombiner` of your own.
        weights: The LSFD weights: "partial", "optimal" or "equal".
        lsfd: An `LSFDCombiner` of your own, in place of `weights`.
        demapper: A `SoftMMSEDemapper` of your own.
        decoder: A 5G LDPC decoder, a `SoftTBDecoder`, or any function from LLRs
            `[..., num_tx, num_streams_per_tx, n]` to posterior LLRs of the same bits. Without one, there
            is one outer iteration.
        num_iter: Outer iterations, 100 at most. The decoder runs between one and the next.
        keep_decoder_state: The decoder goes on from its messages of the previous outer iteration, in place
            of restarting. `decode` carries them into the last decoding too.
        compiled: Use CPU kernels for the small matrices, which is faster and keeps the gradients, but cannot
            be exported as a SavedModel. By default they are used if there is no GPU. XLA never uses them.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    >>> from sionna.phy.channel import OFDMChannel, RayleighBlockFading
    >>> from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper
    >>> grid = ResourceGrid(2, 12, 30e3, num_tx=2)
    >>> channel = OFDMChannel(RayleighBlockFading(3, 2, 2, 1), grid, return_channel=True)
    >>> y, h = channel(ResourceGridMapper(grid)(QAMSource(2)([5, 2, 1, 24])), 0.1)
    >>> CellFreeDetector(grid, 2, "llsf", "soft-ic")(y, h, 0.0, 0.1).shape
    TensorShape([5, 2, 1, 48])
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int = 2,
        selector: SelectorLayer | str = "llr-target",
        receiver: str = "adaptive-ic",
        *,
        combiner: LocalMMSECombiner | str = "l-mmse",
        weights: str = "partial",
        lsfd: LSFDCombiner | None = None,
        demapper: SoftMMSEDemapper | None = None,
        decoder: Decoder | None = None,
        num_iter: int = 3,
        keep_decoder_state: bool = False,
        compiled: bool | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        bits = whole_number("num_bits_per_symbol", num_bits_per_symbol, least=2, most=MAX_BITS_PER_SYMBOL)
        num_iter = whole_number("num_iter", num_iter, most=MAX_ROUNDS)
        settings: Config = {"num_bits_per_symbol": bits, "receiver": receiver, "weights": weights}
        keep_state = flag("keep_decoder_state", keep_decoder_state)
        settings |= {"num_iter": num_iter, "keep_decoder_state": keep_state, "compiled": compiled}
        super().__init__(settings, precision, **kwargs)
        compiled = (
            not tf.config.list_physical_devices("GPU") if compiled is None else flag("compiled", compiled)
        )
        self.resource_grid = as_grid(resource_grid)
        self._elements = elements = DataElements(self.resource_grid)
        self.selector, self._decoder = from_saved(selector), from_saved(decoder)
        if decoder is None and num_iter not in (1, 3):
            warn_unused("num_iter", "without a decoder")
        if decoder is None and keep_state:
            warn_unused("keep_decoder_state", "without a decoder")
        if lsfd is not None and weights != "partial":
            raise InputError("Give weights or lsfd, not both.")
        own_combiner = None if isinstance(combiner, str) else combiner
        given = checked_layers(self.precision, bits, combiner=own_combiner, lsfd=lsfd, demapper=demapper)
        if given.lsfd:
            warn_of_unused_draws(given.lsfd)
        self.combiner = given.combiner or as_combiner(combiner, self.precision)
        self.lsfd = given.lsfd or as_lsfd(weights, self.precision)
        self.demapper = given.demapper or SoftMMSEDemapper(bits, precision=self.precision)
        code_of = partial(GridCode, elements=elements, keep_state=keep_state)
        code = None if self._decoder is None else code_of(self._decoder)
        self._processing = ReceiverLayers(
            combiner=self.combiner,
            lsfd=self.lsfd,
            demapper=self.demapper,
            loop=Loop(self.demapper, code, num_iter if code else 1),
            code_of=code_of,
            num_pilots=int(elements.pilot.max()) + 1,
            coherence_length=elements.num_elements,
            num_streams=elements.num_streams,
            given=tuple(given.receiving),
            compiled=compiled,
        )
        self._step_use = StepUse(given.receiving)
        self._trained = weights_inside([self._decoder, *map(untracked_parts, (self.selector, *given))])
        # What stands in a scheme's way on any network is said now.
        self._schemes(num_aps=MOST, num_ap_antennas=1)
        self.make_read_only(
            "resource_grid", "selector", "receiver", "combiner", "lsfd", "demapper", "decoder"
        )

    def _schemes(self, num_aps: int, num_ap_antennas: int) -> tuple[Scheme, Scheme]:
        bits = self.demapper.num_bits_per_symbol
        setup = Setup(num_aps, num_ap_antennas, len(self._elements.pilot), bits, on_grid=True)
        if callable(self.selector):
            selector = selector_scheme(self.selector, self.precision, bits, None)
        else:
            selector = SELECTORS.parse(self.selector, setup)
        schemes = selector, RECEIVERS.parse(self._settings["receiver"], setup)
        for scheme in schemes:
            if scheme.genie:
                raise InputError(
                    f"'{scheme.name}' needs the true channel and symbols, which a detector lacks."
                )
        return schemes

    def _object_settings(self) -> Config:
        given = {name: decoder_config(getattr(self, name)) for name in self._processing.given}
        return {
            "resource_grid": grid_to_config(self.resource_grid),
            "selector": decoder_config(self.selector),
            "combiner": self.combiner.combiner,
            "decoder": decoder_config(self._decoder),
        } | given

    def call(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        err_var: TensorLike,
        no: TensorLike,
        prior: TensorLike | None = None,
        *,
        gain: TensorLike | None = None,
        serving: TensorLike | None = None,
        moments: Moments | None = None,
    ) -> tf.Tensor:
        """Detect one slot per batch example.

        Args:
            y: `[batch, num_aps, num_ap_antennas, num_ofdm_symbols, fft_size]`.
            h_hat: `[batch, num_aps, num_ap_antennas, num_tx, num_streams_per_tx, num_ofdm_symbols,
                num_effective_subcarriers]`.
            err_var: The variance of its error, which broadcasts to `h_hat`.
            no: The noise power, `[batch, num_aps, num_ap_antennas]` or only the first axes of that.
            prior: LLRs of the code bits, shaped as the output. The first outer iteration cancels and demaps
                with them, as Sionna's `MMSEPICDetector` does. The selector does not see them.
            gain: β on the scale of |h|², `[batch, num_aps, num_tx]`. By default, the slot's mean of |ĥ|²
                plus `err_var`.
            serving: Your own links in place of the selector's, `[batch, num_aps, num_tx]`, bool.
            moments: For the LSFD weights of `serving`, from `LSFDCombiner.moments_from_draws` with a user per
                stream. By default the moments are means over the slot.

        Returns:
            The last outer iteration's extrinsic LLRs, `[batch, num_tx, num_streams_per_tx, n]`.
        """
        reception = self._run("llrs", y, h_hat, err_var, no, prior, gain, serving, moments)
        return self._elements.to_codewords(reception.llr[-1])

    @entry_point
    def decode(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        err_var: TensorLike,
        no: TensorLike,
        prior: TensorLike | None = None,
        *,
        gain: TensorLike | None = None,
        serving: TensorLike | None = None,
        moments: Moments | None = None,
    ) -> tf.Tensor:
        """The same detection and a last decoding, which gives the information bits, `[batch, num_tx, k]`.

        If each stream has a codeword of its own, their bits follow one another.
        """
        until: Literal["llrs", "bits"] = "bits" if self._processing.loop.code else "llrs"
        bits_hat = self._run(until, y, h_hat, err_var, no, prior, gain, serving, moments).bits_hat
        if bits_hat is None:
            raise InputError(
                "decode needs a decoder of information bits: a 5G LDPC decoder or a SoftTBDecoder."
            )
        return bits_hat[-1]

    @entry_point
    def details(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        err_var: TensorLike,
        no: TensorLike,
        prior: TensorLike | None = None,
        *,
        gain: TensorLike | None = None,
        serving: TensorLike | None = None,
        moments: Moments | None = None,
    ) -> SlotDetails:
        """The same detection, with the serving sets and the LSFD weights."""
        reception = self._run("llrs", y, h_hat, err_var, no, prior, gain, serving, moments)
        view, used = reception.view, reception.serving[-1]
        assert view
        weights = view.links.dense(view.lsfd_weights)
        return SlotDetails(
            llr=self._elements.to_codewords(reception.llr[-1]),
            serving=used,
            weights=tf.reshape(weights, [*dimensions(used), self._elements.num_streams]),
        )

    def _run(
        self,
        until: Literal["llrs", "bits"],
        y: TensorLike,
        h_hat: TensorLike,
        err_var: TensorLike,
        no: TensorLike,
        prior: TensorLike | None,
        gain: TensorLike | None,
        serving: TensorLike | None,
        moments: Moments | None,
    ) -> Reception:
        arguments = self.arguments()
        slot = self._elements.slot(arguments, y, h_hat, err_var, no, gain)
        selector, receiver = self._schemes(num_aps=slot.y.shape[1], num_ap_antennas=slot.y.shape[2])
        # Only a scheme that draws may move Sionna's generator, so that detectors can meet equal frames.
        is_registered = not (selector.built_in or callable(self.selector))
        draws = selector.name == "random" or is_registered or not receiver.built_in
        seed, selection, statistics = as_seed(None if draws else 0), None, None
        if serving is not None:
            shape = [*dimensions(slot.gain)[:2], self._elements.num_tx]
            serving = arguments.spread("serving", serving, shape, bool)
            selection = Selection(tf.repeat(serving, self._elements.num_streams, -1))
            # With the links given, even "all" need not serve everyone.
            selector = replace(selector, name="given")
        if moments is not None:
            moments = as_record(Moments, moments, "moments", "LSFDCombiner.moments_from_draws")
            statistics = DropStatistics(lsfd=moments)
        prior = None if prior is None else self._checked_prior(prior, slot.y, receiver)
        pipeline = Pipeline(None, self._processing, selector, receiver, self._step_use, until)
        frame = ReceivedFrame(slot, seed, seed, prior=prior)
        if moments is not None:
            selection = selection or pipeline.select(frame, None)
            check_same_links(moments, selection.serving)
        _, _, reception = pipeline.process(frame, None, statistics, selection)
        pipeline.require_finite(reception)
        return reception

    def _checked_prior(self, prior: TensorLike, y: tf.Tensor, receiver: Scheme) -> tf.Tensor:
        """With a row per stream and LLRs for each symbol of `y`, as the loop has them."""
        if not receiver.iterative:
            raise InputError(f"The receiver '{receiver.name}' takes no feedback, so it has no use for prior.")
        elements, bits = self._elements, self.demapper.num_bits_per_symbol
        num_bits = int(elements.carries_data[0].sum()) * bits
        shape = [y.shape[0], elements.num_tx, elements.num_streams, num_bits]
        prior = self.arguments().cast("prior", prior, float)
        if not prior.shape.is_compatible_with(shape):
            raise InputError(
                f"prior must be LLRs shaped as the output, {shape}, but has shape {prior.shape}."
            )
        prior = tf.clip_by_value(prior, -LARGEST_LLR, LARGEST_LLR)
        return elements.from_codewords(prior, y.shape[-1] * bits)
