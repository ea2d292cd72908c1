"""Writes the reference pages that come from the code. Run by `make docs`; a test keeps them current."""

from pathlib import Path
from typing import Any, get_args

from mrdnode.conformance.findings import rules
from mrdnode.core.documents import as_yaml
from mrdnode.core.settings import Settings
from mrdnode.emulator.protocol import Protocol
from mrdnode.emulator.sequences.gradient_echo import Gating, GradientEcho
from mrdnode.node.catalogue import STOCK, Catalogue
from mrdnode.node.lookups import show_gadget, show_keys
from mrdnode.node.server.settings import NodeSettings


def gadgets() -> list[str]:
    return ["# Gadgets", *(show_gadget(name, Catalogue()) for name in STOCK)]


def protocol_keys() -> list[str]:
    def section(title: str, model: type[Settings], but: Any = ()) -> str:
        return "\n".join([f"## {title}", "", *show_keys(model, {"kind", "description", *but})])

    nested: dict[str, list[type[Settings]]] = {
        name: list(get_args(field.annotation)) or [field.annotation]  # type: ignore[list-item]
        for name, field in Protocol.model_fields.items()
        if field.is_required() or isinstance(field.default, Settings)
    }
    parts = ["# Protocol keys", section("top level", Protocol, nested)]
    parts += [section("sequence, every kind but pulseq", GradientEcho), section("sequence.gating", Gating)]
    for name, models in nested.items():
        for model in models:
            kind = f", kind {get_args(model.model_fields['kind'].annotation)[0]}" if len(models) > 1 else ""
            common = GradientEcho.model_fields if issubclass(model, GradientEcho) else {}
            same = [key for key, field in common.items() if repr(model.model_fields[key]) == repr(field)]
            parts.append(section(name + kind, model, same))
    return parts


def rule_table() -> list[str]:
    rows = (
        f"| `{rule.id}` | {rule.severity} | {rule.finds} | {rule.source} | {rule.mend} |" for rule in rules().values()
    )
    return ["# Conformance rules", "\n".join(["| Rule | Severity | Finds | Source | Mend |", "|-|-|-|-|-|", *rows])]


def node_settings() -> str:
    entries = (
        f"# {field.description}\n{as_yaml({key: field.default}).strip('{}')}"
        for key, field in NodeSettings.model_fields.items()
    )
    return (
        "# The settings of `mrdnode serve`, at their defaults. Copy this file, and name it with --config.\n\n"
        + "\n".join(entries)
        + "\n"
    )


def pages() -> dict[Path, str]:
    made = {"gadgets.md": gadgets(), "protocol-keys.md": protocol_keys(), "rules.md": rule_table()}
    return {Path(__file__).parents[1] / "config" / "node.yaml": node_settings()} | {
        Path(__file__).with_name(name): "\n\n".join([title, "Made from the code by `make docs`.", *parts]) + "\n"
        for name, (title, *parts) in made.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
