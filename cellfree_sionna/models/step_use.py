"""Making sure that a model runs the layers that a user gave it. A curve must be that of the user's steps.

The first frame tells, whichever schemes it passes through, so no scheme has to declare its layers.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal

from ..errors import InputError
from ..layers.base import Layer
from ..numerics.overrides import counted_steps

_Stage = Literal["selector", "statistics", "receiver"]
_ADVICE = {
    "weights_for": "Its weights follow the frame. Override adaptive_weights, or use soft-ic.",
    "moments": "Its weights follow the frame. Override adaptive_weights, or use soft-ic.",
    "adaptive_weights": "Override weights_for, or use adaptive-ic with other weights than 'equal'.",
    "soft_symbols": "Soft symbols are formed only between the outer iterations of a receiver that iterates.",
}


class StepUse:
    def __init__(self, given: Mapping[str, Layer]) -> None:
        """`given` holds the user's layers, by the name of the model's argument."""
        self._given = dict(given)
        self._steps = {argument: counted_steps(layer) for argument, layer in given.items()}
        self._ran: dict[tuple[str, _Stage], set[str]] = defaultdict(set)

    @contextmanager
    def watching(self, stage: _Stage) -> Iterator[None]:
        """Note which steps run in here, or are traced."""
        before = {step: step.runs for steps in self._steps.values() for step in steps.values()}
        yield
        for argument, steps in self._steps.items():
            self._ran[argument, stage] |= {name for name, step in steps.items() if step.runs > before[step]}

    def check(self, receiver: str) -> None:
        """After a frame: an error if none of a layer's own steps has run, and a warning if some have not."""
        for argument, layer in self._given.items():
            kind, own = type(layer).__name__, layer.own_steps & self._steps[argument].keys()
            by_receiver, by_selector = self._by_receiver(argument), self._ran[argument, "selector"]
            missed = sorted(own - by_receiver)
            if by_receiver and not missed:
                continue
            if by_receiver:
                what = " and ".join(f"{kind}.{name}" for name in missed)
                advice = self._advice(argument, missed[0])
            else:
                what, advice = f"the {argument} {kind}", "Leave it out, or choose another receiver."
            message = f"The receiver '{receiver}' has no use for {what}."
            if by_selector.intersection(missed or by_selector):
                warnings.warn(f"{message} Only the selector uses it.", stacklevel=2)
            elif own and not own & by_receiver:
                raise InputError(f"{message} {advice}")
            else:
                warnings.warn(f"{message} {advice}", stacklevel=2)
        self._given = {}

    def _by_receiver(self, argument: str) -> set[str]:
        """The statistics also serve the bound on the SE, which alone is not what a user's step is for."""
        ran, for_statistics = self._ran[argument, "receiver"], self._ran[argument, "statistics"]
        return ran | for_statistics if ran and "adaptive_weights" not in ran else ran

    def _advice(self, argument: str, step: str) -> str:
        step = "soft_symbols" if argument == "demapper" and step in ("moments", "prior_logits") else step
        return _ADVICE.get(step, "Leave that override out, or choose another receiver.")
