"""The layers of a model's receiving side, and what they make of one frame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import tensorflow as tf

from ..errors import InputError
from ..fec.code import Code
from ..fec.own import Decoder
from ..layers.demapper import SoftMMSEDemapper
from ..layers.local_combiner import LocalMMSECombiner
from ..layers.lsfd_combiner import LSFDCombiner
from ..layers.precoder import CellFreePrecoder
from ..numerics.links import Links
from ..processing.central import Central
from ..processing.loop import Loop
from ..scenario import Scenario
from ..signals.estimates import LocalEstimates
from ..signals.frame import UnitNoiseFrame
from ..signals.moments import DropStatistics, Moments
from ..signals.observation import Observation, Slot


@dataclass(frozen=True, eq=False)
class ReceiverLayers:
    """The layers and sizes of the receiving side, which are the same for all schemes."""

    combiner: LocalMMSECombiner
    lsfd: LSFDCombiner
    demapper: SoftMMSEDemapper
    loop: Loop
    code_of: Callable[[Decoder], Code]  #: fits another decoder to the frame
    num_pilots: int  #: how many different pilots there are
    coherence_length: int  #: samples per antenna and frame, of pilots and data
    compiled: bool  #: whether CPU kernels take the place of TensorFlow's small matrices
    num_streams: int = 1  #: per transmitter
    scenario: Scenario | None = None
    given: tuple[str, ...] = ()  #: which layers the user gave, by the names of these fields
    precoder: CellFreePrecoder | None = None  #: only if the user gave one

    @property
    def adaptive_lsfd(self) -> LSFDCombiner:
        """The layer for the receivers whose weights follow the frame."""
        if self.lsfd.weighting == "equal" and "call" not in self.lsfd.own_steps:
            return _stock_adaptive_lsfd(self.lsfd.precision)
        return self.lsfd


@cache
def _stock_adaptive_lsfd(precision: str) -> LSFDCombiner:
    return LSFDCombiner("adaptive", precision=precision)


@dataclass(eq=False)
class LayerOutputs:
    """What the layers make of one frame. Each is computed when a scheme first asks for it."""

    layers: ReceiverLayers
    observation: Observation | Slot
    seed: tf.Tensor
    serving: tf.Tensor | None
    link_weights: tf.Tensor | None
    serves_everyone: bool
    statistics: DropStatistics

    @cached_property
    def active(self) -> tf.Tensor:
        return self.observation.power > 0

    @cached_property
    def gain(self) -> tf.Tensor:
        gain = self.observation.gain
        return gain * tf.cast(self.active, gain.dtype)[:, None]

    @cached_property
    def frame(self) -> UnitNoiseFrame:
        return self.observation.frame()

    @cached_property
    def links(self) -> Links:
        if self.serving is None:
            raise InputError("A selector's view has no serving sets yet.")
        return Links.of(self.serving, self.layers.compiled)

    @cached_property
    def local(self) -> LocalEstimates:
        local = self._local_on_whole_links
        return local if self.link_weights is None else local.thinned(self.link_weights)

    @cached_property
    def _local_on_whole_links(self) -> LocalEstimates:
        return self.layers.combiner.estimates_on_frame(self.frame, self.links, observation=self.observation)

    @cached_property
    def moments(self) -> Moments:
        if self.statistics.lsfd is not None:
            return self.statistics.lsfd
        lsfd = self.layers.lsfd
        if isinstance(self.observation, Slot) and "moments" not in lsfd.own_steps:
            # What the layer would do, without combining the slot a second time
            moments = Moments.over_channels(self._local_on_whole_links)
        else:
            moments = lsfd.moments_on_links(self.layers.combiner, self.observation, self.links, self.seed)
        return moments if self.link_weights is None else moments.thinned(self.link_weights)

    @cached_property
    def lsfd_weights(self) -> tf.Tensor:
        known = self.statistics.lsfd_weights
        return self.layers.lsfd.checked_weights(self.moments) if known is None else known

    @cached_property
    def central(self) -> Central:
        return Central(self.frame, self.links, self.serves_everyone)
