"""What a link or a detector lends to the selector layers that it calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import tensorflow as tf

from ..fec.code import Code
from ..fec.own import Decoder
from ..processing.loop import Loop
from ..scenario import Scenario
from ..signals.selection import Selection
from .local_combiner import LocalMMSECombiner


@dataclass
class SelectorHost:
    """The model's receiver, and the place where `LLRMAPSelector` leaves what its choice has cost.

    It travels beside the call and not among its arguments, so that it also reaches an `LLRMAPSelector`
    inside a user's own layer, and passes through a user's own `scores`. Released programs rely on both, which
    is why this is a context variable. The package has no other.
    """

    loop: Loop
    compiled: bool
    combiner: LocalMMSECombiner
    given_layers: frozenset[str]  #: which of "combiner" and "demapper" the user gave to the model
    scenario: Scenario | None
    num_streams: int
    code_of: Callable[[Decoder], Code]  #: fits a decoder to the model's frame
    reported: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]  #: as `View.reported`
    completed: Callable[[tf.Tensor, tf.Tensor, int | None], tf.Tensor]  #: as `View.completed`
    selection: Selection | None = None

    @contextmanager
    def lending(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[SelectorHost | None] = ContextVar("selector_host", default=None)


def current_host() -> SelectorHost | None:
    return _current.get()
