"""Typed settings, and their faults in plain words."""

import re
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from mrdnode.core.documents import Location
from mrdnode.core.errors import ChainError, printable, unknown


class Settings(BaseModel):
    """A frozen model that refuses unknown keys and takes choices in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        tidied = {}
        for key, value in values.items():
            if key not in cls.model_fields:
                problem = printable(unknown("key", key, cls.model_fields))
                raise PydanticCustomError("unknown_key", "{problem}", {"problem": problem, "key": printable(str(key))})
            spellings = {choice.lower(): choice for choice in choices(cls.model_fields[key].annotation)}
            tidied[key] = spellings.get(value.lower(), value) if isinstance(value, str) else value
        return tidied


def choices(annotation: Any) -> list[str]:
    """The words that a field of this type accepts."""
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for member in get_args(annotation) for choice in choices(member)]


Model = TypeVar("Model", bound=Settings)


def validate(model: type[Model], values: Any, where: Callable[[Location], str], prefix: Location = ()) -> Model:
    """Build `model`, or name the first fault. `where` gives the file and line of a location in `values`."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        error = failure.errors()[0]
        location = path = _typed_part(error["loc"], values, error["type"] == "missing")
        problem = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if error["type"] == "unknown_key":
            location = (*path, error["ctx"]["key"])
        elif error["type"] == "missing":
            problem = "is required"
        elif error["type"] in ("model_type", "dict_type", "model_attributes_type"):
            problem = f"should be 'key: value' pairs, not {error['input']!r}"
        elif re.fullmatch(r"[-+]?\d+,\d+", str(error["input"])):
            problem = f"'{error['input']}' has a decimal comma; write a point"
        elif not isinstance(error["input"], dict) and error["type"] != "value_error":
            problem += f", not {error['input']!r}"
        subject = ".".join(map(str, (*prefix, *path)))
        raise ChainError(": ".join(filter(None, [where(location), subject, problem]))) from None


def _typed_part(location: Location, values: Any, missing: bool) -> Location:
    """Leave out the names of union members, which pydantic puts among the keys."""
    path: list[str | int] = []
    for key in location:
        if (isinstance(values, dict) and key in values) or (isinstance(values, list) and key in range(len(values))):
            path.append(key)
            values = values[key]  # type: ignore[index]
    return (*path, location[-1]) if missing else tuple(path)
