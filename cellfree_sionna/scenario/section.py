"""The base of every group of settings, and the wording of its errors."""

from collections.abc import Mapping
from typing import Annotated, Self, cast, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ..errors import InputError, shortened, unknown_name


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


NOT_A_FLAG = BeforeValidator(_not_a_flag)
Count = Annotated[int, Field(ge=1), NOT_A_FLAG]
Number = Annotated[float, NOT_A_FLAG]


def is_same(one: object, other: object) -> bool:
    """For the values of settings, of which some are arrays."""
    return np.array_equal(cast(ArrayLike, one), cast(ArrayLike, other))


class Conflict(InputError):
    """Settings that do not go together. Without those in `void`, the others might."""

    def __init__(self, message: str, *void: str) -> None:
        super().__init__(message)
        self.void = void


class Section(BaseModel):
    """Immutable settings that refuse unknown keys. A field's docstring is its help text."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _fold_case(cls, values: object) -> object:
        """Read the names of choices in any letter case."""
        if not isinstance(values, dict):
            return values
        choices = {key: get_args(field.annotation) for key, field in cls.model_fields.items()}
        return {
            key: name if isinstance(value, str) and (name := value.lower()) in choices.get(key, ()) else value
            for key, value in values.items()
        }

    @classmethod
    def setting_names(cls) -> list[str]:
        """The dotted name of every setting."""
        names = []
        for key, field in cls.model_fields.items():
            inner = field.annotation
            if isinstance(inner, type) and issubclass(inner, Section):
                names += [f"{key}.{name}" for name in inner.setting_names()]
            else:
                names.append(key)
        return names

    @classmethod
    def checked(cls, values: Mapping[str, object], kind: str = "setting") -> Self:
        """Validate, and turn the first fault into an `InputError` that names its key."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            raise unknown_name(kind, key, cls.setting_names())
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if fault["type"] == "less_than_equal":
            reason = f"must be at most {fault['ctx']['le']:,}".removesuffix(".0")
        if not key or (fault["type"] == "value_error" and isinstance(fault["input"], dict)):
            message, cause = reason if reason[-1] in ".?" else reason + ".", fault.get("ctx", {}).get("error")
            raise Conflict(message, *cause.void) if isinstance(cause, Conflict) else InputError(message)
        given = f" = {shortened(fault['input'])}" if np.isscalar(fault["input"]) else ""
        raise InputError(f"Bad {kind} {key}{given}: {reason.rstrip('.')}.")

    def differences(self, other: "Section") -> dict[str, tuple[object, object]]:
        """The two values of each setting that differs, by dotted name."""
        found: dict[str, tuple[object, object]] = {}
        for key in type(self).model_fields:
            mine, theirs = getattr(self, key), getattr(other, key)
            if isinstance(mine, Section):
                found |= {f"{key}.{name}": pair for name, pair in mine.differences(theirs).items()}
            elif not is_same(mine, theirs):
                found[key] = mine, theirs
        return found

    def changed(self) -> dict[str, object]:
        """The settings that differ from their defaults, by dotted name."""
        found: dict[str, object] = {}
        for key, field in type(self).model_fields.items():
            value, default = getattr(self, key), field.get_default(call_default_factory=True)
            if isinstance(value, Section):
                found |= {key: True} if default is None else {}
                found |= {f"{key}.{name}": inner for name, inner in value.changed().items()}
            elif not is_same(value, default):
                found[key] = value
        return found

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Section) and type(other) is type(self) and not self.differences(other)

    def __hash__(self) -> int:
        return hash(self.model_dump_json())
