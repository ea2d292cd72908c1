"""The configs that clients know by name, from the tables in `config/compatibility/`."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

from mrdnode.core.documents import Library
from mrdnode.node.compatibility.gadgetron_xml import Part


@cache
def table(name: str) -> Any:
    return Library("table", "mrdnode.config.compatibility").stock(name).value


def names() -> list[str]:
    """Of those that run."""
    return [*table("configs"), *table("fire")]


def why_refused(name: str) -> str | None:
    """The reason, if this is a stock config of Gadgetron's that does not run."""
    reasons = (why for why, patterns in table("refused").items() if any(fnmatchcase(name, each) for each in patterns))
    return next(reasons, None)


def fire_settings(name: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Our settings for the parameters that FIRE's module of that name reads."""
    if name != "invertcontrast":
        return {}
    return {
        "invert_contrast.send_original": str(parameters.get("sendOriginal")).lower() in ("true", "1"),
        "invert_contrast.options": str(parameters.get("options") or ""),
    }


def stock_parts(name: str) -> list[Part]:
    """Nothing, for a name that is not Gadgetron's."""
    return _stream(table("configs").get(name, {}))


def _stream(config: Mapping[str, Any]) -> list[Part]:
    """A list of gadgets; or one that is `like` a config, with some of them changed, left `without`, or added."""
    dropped = [_class(kind) for kind in config.get("without", [])]
    base = [part for part in stock_parts(config["like"]) if part.kind not in dropped] if "like" in config else []
    own = {_class(kind): dict(properties) for kind, properties in config.get("gadgets", {}).items()}
    parts = [Part(part.kind, {**part.properties, **own.pop(part.kind, {})}, part.streams) for part in base]
    for kind, properties in own.items():
        streams = {key: _stream(inner) for key, inner in properties.pop("streams", {}).items()}
        parts.append(Part(kind, properties, streams))
    return parts


def _class(short_name: str) -> str:
    return short_name if short_name in table("gadgets")["gadgets"] else f"{short_name}Gadget"
