"""Checking the layers that a user gives to a model, and making a selector of a layer."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import qam

from ..channel.raytracing import traced
from ..errors import InputError, differing
from ..layers.base import given_layer
from ..layers.channel import CellFreeChannel
from ..layers.demapper import SoftMMSEDemapper
from ..layers.local_combiner import LocalMMSECombiner
from ..layers.lsfd_combiner import LSFDCombiner
from ..layers.precoder import CellFreePrecoder
from ..layers.selector import LLRMAPSelector
from ..numerics.checks import require
from ..numerics.linalg import dimensions
from ..numerics.overrides import checked_output, overrides, pair_axes, step_name
from ..scenario import Scenario
from ..schemes.registry import Scheme
from ..schemes.traits import Traits
from ..schemes.view import View
from ..signals.selection import Selection
from .transmission import GivenLayers

#: Called as `selector(y, h_hat, error_covariance, gain, power)`
SelectorLayer = Callable[..., tf.Tensor]


def checked_layers(precision: str, bits_per_symbol: int, **layers: object) -> GivenLayers:
    """The keywords are those of `GivenLayers`, each None, a layer or its saved form."""
    kinds = {
        "channel": CellFreeChannel,
        "combiner": LocalMMSECombiner,
        "lsfd": LSFDCombiner,
        "demapper": SoftMMSEDemapper,
        "precoder": CellFreePrecoder,
    }
    given = GivenLayers(
        **{
            name: given_layer(name, layer, kinds[name], precision)
            for name, layer in layers.items()
            if layer is not None
        }
    )
    if given.demapper and given.demapper.num_bits_per_symbol != bits_per_symbol:
        raise InputError(
            f"The demapper {type(given.demapper).__name__} has {given.demapper.num_bits_per_symbol} bits per "
            f"symbol, but the model's modulation has {bits_per_symbol}."
        )
    return given


def check_fits_link(given: GivenLayers, scenario: Scenario) -> None:
    """Refuse layers that were made for another link, and steps that this link would pass by."""
    channel, demapper, frame = given.channel, given.demapper, scenario.frame
    if channel and (differences := channel.scenario.differences(traced(scenario))):
        raise InputError(
            f"The channel {type(channel).__name__} was made for another scenario than the link's: "
            f"{differing(differences)}. Give both the same."
        )
    # Trained points, or those of a subclass, may differ from the sent ones on purpose.
    stock = demapper and not demapper.weights and not overrides(demapper, "current_points")
    if demapper and stock and not np.allclose(demapper.points, qam(frame.bits_per_symbol), atol=1e-5):
        raise InputError(
            f"The demapper {type(demapper).__name__} has another constellation than the link's modulation, "
            f"which is Sionna's QAM of {2**frame.bits_per_symbol} points."
        )
    if channel and frame.direction == "downlink" and overrides(channel, "received_data"):
        name = step_name(channel, "received_data")
        raise InputError(
            f"{name} is the uplink's, and this is a downlink. Override downlink_channel instead."
        )
    if channel and frame.direction == "downlink" and overrides(channel, "call"):
        name = step_name(channel, "call")
        if frame.on_grid:
            raise InputError(
                f"{name} is not supported in the downlink on a grid, since it sees only the uplink's slot. "
                "Override front_end for the uplink's pilots, or downlink_channel."
            )
        warnings.warn(
            f"In the downlink, {name} gives h and its estimates, but not what users receive.", stacklevel=3
        )
    if scenario.power.control != "fractional":
        # The data are sent again at the optimised powers, which come from the LSFD weights.
        for layer, instead in ((channel, "received_data"), (given.lsfd, "weights_for")):
            if layer and overrides(layer, "call"):
                raise InputError(
                    f"power.control = '{scenario.power.control}' would pass {step_name(layer, 'call')} by. "
                    f"Override {instead} instead."
                )
    if given.precoder and frame.direction == "uplink":
        raise InputError('A precoder needs a scenario with frame.direction = "downlink".')
    if given.lsfd and frame.on_grid:
        warn_of_unused_draws(given.lsfd)


def warn_if_se_misses_channel(channel: CellFreeChannel) -> None:
    if channel.changes_the_signal:
        warnings.warn(
            f"The spectral efficiency comes from the channel's model, and does not see what "
            f"{type(channel).__name__} does to the received signal. A study's se_measured and the error "
            "rates do.",
            stacklevel=3,
        )


def warn_of_unused_draws(lsfd: LSFDCombiner) -> None:
    if lsfd.num_draws != LSFDCombiner().num_draws:
        warnings.warn("num_draws has no effect on a grid, where the slot gives the statistics.", stacklevel=4)


def selector_scheme(
    layer: SelectorLayer, precision: str, bits_per_symbol: int, scenario: Scenario | None
) -> Scheme:
    """A user's layer or function as a selector."""
    if isinstance(layer, LLRMAPSelector):
        given_layer("selector", layer, LLRMAPSelector, precision).check_fits(bits_per_symbol, scenario)
    name = type(layer).__name__ if isinstance(layer, keras.Layer) else getattr(layer, "__name__", "a layer")
    # The name of a scheme decides whether it is shown the truth, which a layer never is.
    traits = Traits(follows_frame=isinstance(layer, LLRMAPSelector))
    return Scheme(name, "a layer", _LayerSelector(layer, name), {}, None, traits)


@dataclass(frozen=True)
class _LayerSelector:
    layer: SelectorLayer
    name: str

    def __call__(self, view: View) -> Selection:
        # A user without a link gets its strongest AP, not the one that an inner layer scored best.
        selection = view.select_with(self.layer)._replace(score=None)
        chosen, source = selection.serving, f"The selector {self.name}"
        if isinstance(chosen, np.ndarray | list):
            chosen = tf.convert_to_tensor(chosen)
        axes = pair_axes(view.gain)
        if not (isinstance(chosen, tf.Tensor | tf.Variable) and chosen.dtype.is_floating):
            if isinstance(chosen, tf.Tensor) and chosen.dtype.is_integer:
                require((chosen == 0) | (chosen == 1), f"{source} must return only 0 and 1 as whole numbers.")
                chosen = chosen > 0
            return selection._replace(serving=checked_output(source, "a mask", chosen, axes, tf.bool))
        weights = tf.cast(chosen, view.gain.dtype)
        sizes = zip(weights.shape[::-1], view.gain.shape[::-1], strict=False)
        if weights.shape.rank <= 3 and all(size in (None, 1, full) for size, full in sizes):
            weights = tf.broadcast_to(weights, dimensions(view.gain))
        weights = checked_output(source, "link weights", weights, axes, view.gain.dtype)
        require(
            (weights >= 0) & (weights <= 1),
            f"{source} returned link_weights that do not lie between 0 and 1.",
        )
        weights = view.per_stream(view.per_transmitter(weights))
        # A user without any weight is given its strongest AP in full.
        serving = view.completed(weights > 0)
        link_weights = tf.where(weights > 0, weights, tf.cast(serving, weights.dtype))
        return selection._replace(serving=serving, link_weights=link_weights)
