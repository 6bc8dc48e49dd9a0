"""The names and limits that the layers' arguments and the schemes' options share."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field
from pydantic.fields import FieldInfo

from ..scenario.section import NOT_A_FLAG, Section


def within(least: float, most: float, open_below: bool = False) -> FieldInfo:
    """The limits of a number, as in `Annotated[int, within(1, 64)]`."""
    return Field(gt=least, le=most) if open_below else Field(ge=least, le=most)


COMBINERS = ("lp-mmse", "l-mmse", "mr")
CENTRALIZED = ("mmse", "p-mmse", "p-rzf", "centralized-mr")
ALL_COMBINERS = COMBINERS + CENTRALIZED
#: The most APs or users that an option may name
MOST = 10**6
#: The part of a user's summed gain that the share rules keep by default
SHARE = 0.95
Share = Annotated[float, within(0, 1, open_below=True)]
LinksPerUser = Annotated[float, within(1, MOST), NOT_A_FLAG]
Target = Annotated[float, within(0, 1e30, open_below=True), NOT_A_FLAG]
Cap = Annotated[int, within(1, MOST), NOT_A_FLAG]
StepCount = Annotated[int, within(1, 200)]
Mean = Literal["db", "linear"]
Bits = Annotated[int, within(1, 14), NOT_A_FLAG]
Basis = Literal["antenna", "eigen"]


class Options(Section):
    """The options that follow a scheme's name, after colons."""

    # A scheme's options are made from its function, so pydantic would search long for their source in vain.
    model_config = ConfigDict(use_attribute_docstrings=False)
