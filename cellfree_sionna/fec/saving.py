"""Users' encoders and decoders inside a saved Keras model."""

from typing import Any

import keras
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from ..errors import InputError
from .base_graphs import base_graph_of
from .fast import FastLDPC5GDecoder
from .sionna_private import output_options, rule_options


def decoder_config(block: Any) -> dict[str, Any] | str | None:
    """Plain values for a name, None, a Keras layer, or a 5G LDPC encoder or decoder."""
    if block is None or isinstance(block, str):
        return block
    if isinstance(block, keras.Layer):
        return keras.saving.serialize_keras_object(block)
    if type(block) is LDPC5GEncoder:
        sizes = {"k": block.k, "n": block.n, "num_bits_per_symbol": block.num_bits_per_symbol}
        return {"block": "encoder", "bg": f"bg{base_graph_of(block)}", "precision": block.precision} | sizes
    if type(block) is FastLDPC5GDecoder:
        return {"block": "fast"} | _shared(block) | block.rule_options
    if type(block) is LDPC5GDecoder and (options := rule_options(block)):
        return {"block": "sionna"} | _shared(block) | options
    raise InputError(
        f"A model that holds this {type(block).__name__} cannot be saved whole, since that has no "
        "configuration. Wrap it in a Keras layer with get_config, or use save_weights."
    )


def _shared(decoder: LDPC5GDecoder | FastLDPC5GDecoder) -> dict[str, Any]:
    return {
        "encoder": decoder_config(decoder.encoder),
        **output_options(decoder),
        "num_iter": int(decoder.num_iter),
        "precision": decoder.precision,
    }


def decoder_from_config(config: dict[str, Any]) -> Any:
    if "block" not in config:
        return keras.saving.deserialize_keras_object(config)
    options = dict(config)
    kind = options.pop("block")
    if kind == "encoder":
        return LDPC5GEncoder(**options)
    encoder = decoder_from_config(options.pop("encoder"))
    return (FastLDPC5GDecoder if kind == "fast" else LDPC5GDecoder)(encoder, **options)
