"""Frames and slots, and what a receiver makes of them."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from cellfree_sionna.models.pipeline import Pipeline
from cellfree_sionna.models.records import ReceivedFrame
from cellfree_sionna.models.step_use import StepUse
from cellfree_sionna.schemes.registry import RECEIVERS, SELECTORS
from cellfree_sionna.signals.observation import Slot
from cellfree_sionna.study.running.sums import fronthaul_bits
from tests.support import normal


def receive(view, receiver, selector="all", **changes):
    """The reception and the last round's counts, with `changes` to the observation."""
    pipeline = Pipeline(
        None, view.layers, SELECTORS.parse(selector), RECEIVERS.parse(receiver), StepUse({}), "bits"
    )
    frame = ReceivedFrame(view.observation._replace(**changes), view.seed, view.seed)
    selection, _, reception = pipeline.process(frame)
    assert reception.is_finite
    return reception, {name: sent[-1] for name, sent in fronthaul_bits(selection, reception).items()}


def on_grid(view, h, x, seed=0):
    """The same symbols over channels that turn from symbol to symbol."""
    rng, seen = np.random.default_rng(seed), view.observation
    h = h[..., None] * np.exp(0.05j * rng.normal(size=(*h.shape, 1)) * np.arange(x.shape[2]))
    y = np.einsum("blnkt,bk,bkt->blnt", h, np.sqrt(seen.power), x) + normal(rng, *seen.y.shape)
    y, h = (tf.constant(part, seen.y.dtype) for part in (y, h))
    return replace(view, observation=Slot(y, h, 1e-3 * abs(h) ** 2, seen.power, seen.gain, seen.pilot))
