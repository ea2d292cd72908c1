"""What `chains` and `gadgets` print."""

import inspect
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import yaml
from pydantic_core import to_jsonable_python

from mrdnode.core import ChainError, Gadget
from mrdnode.core.documents import Library
from mrdnode.core.errors import printable, unknown
from mrdnode.core.gadget import signature_of
from mrdnode.core.settings import Settings, choices
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import Pipeline


def table(rows: Sequence[tuple[str, str]]) -> str:
    rows = [(printable(name), printable(text)) for name, text in rows]
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join(f"{name:{width}}  {text}" for name, text in rows)


def list_library(library: Library) -> str:
    return table([(name, library.stock(name).value["description"]) for name in library.names()])


def show_chain(pipeline: Pipeline) -> str:
    """The chain with its includes and defaults written out, as a file to start from."""
    if not pipeline.chains:
        return "\n# ".join(["# This config makes no images: its work is the node's own.", *pipeline.warnings])
    if pipeline.automatic:
        return f"auto chooses among: {', '.join(pipeline.chains)}"
    return "\n---\n".join(
        f"# {branch}\n" * (len(pipeline.chains) > 1) + chain.as_yaml() for branch, chain in pipeline.chains.items()
    )


def list_gadgets(catalogue: Catalogue) -> str:
    return table([(name, _documentation(catalogue[name]).partition("\n")[0]) for name in catalogue])


def show_gadget(name: str, catalogue: Catalogue) -> str:
    """As Markdown, which reads well in a terminal and makes the reference page."""
    if name not in catalogue:
        raise ChainError(unknown("gadget", name, catalogue))
    gadget = catalogue[name]
    takes, makes = (", ".join(kind.__name__ for kind in kinds) for kinds in signature_of(gadget))
    lines = [f"## {name}", "", _documentation(gadget), "", f"Takes {takes}. Makes {makes}.", ""]
    return "\n".join([*lines, *show_keys(gadget)]).rstrip()


def show_keys(model: type[Settings], but: Collection[str] = ()) -> Iterator[str]:
    for key, field in model.model_fields.items():
        if key not in but:
            value = field.get_default(call_default_factory=True)
            default = "required" if field.is_required() else f"default {_inline(to_jsonable_python(value))}"
            options = f"; one of {', '.join(words)}" if (words := choices(field.annotation)) else ""
            yield f"- `{key}` ({default}{options}): {field.description or ''}".rstrip(": ")


def _inline(value: Any) -> str:
    return yaml.safe_dump([value], default_flow_style=True).strip()[1:-1]


def _documentation(gadget: type[Gadget]) -> str:
    return inspect.cleandoc(gadget.__doc__ or "")
