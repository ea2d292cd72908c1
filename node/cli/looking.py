"""The commands that only look."""

from pathlib import Path
from typing import Annotated

import typer

from mrdnode.node.cli.options import (
    Folders,
    Force,
    Group,
    Json,
    Partial,
    Set,
    parsed_settings,
)


def score(
    images: Annotated[str, typer.Argument(metavar="IMAGES")],
    truth: Annotated[str, typer.Argument(metavar="TRUTH")],
    series: Annotated[int | None, typer.Option(metavar="N", help="Score this series, not the main one.")] = None,
    as_json: Json = False,
) -> None:
    """Compare images with the emulator's truth."""
    import json
    from dataclasses import asdict

    from mrdnode.formats.sources import open_source
    from mrdnode.node.report import score as scoring

    with open_source(images) as found, open_source(truth) as key:
        result = scoring.score(found.messages, key.messages, series)
    _show(json.dumps(asdict(result)) if as_json else result)


def protocols(name: Annotated[str | None, typer.Argument()] = None) -> None:
    """List the emulator's protocols, or check one and print it in full."""
    from mrdnode.core.documents import as_yaml
    from mrdnode.emulator import PROTOCOLS
    from mrdnode.node.lookups import list_library

    if name is None:
        _show(list_library(PROTOCOLS))
    else:
        from mrdnode.emulator.protocol import load_protocol

        _show(as_yaml(load_protocol(name).model_dump(mode="json")))


def info(
    source: Annotated[str, typer.Argument(metavar="FILE")],
    as_json: Json = False,
    chain: Annotated[bool, typer.Option("--chain", help="Print the chain that made the file.")] = False,
    group: Group = None,
    partial: Partial = False,
) -> None:
    """Say what a raw or image file holds."""
    import json

    from mrdnode.core import DataError
    from mrdnode.formats.sources import open_source
    from mrdnode.node.lookups import table
    from mrdnode.node.report.summary import Summary
    from mrdnode.node.terminal import say

    with open_source(source, group, partial=partial) as opened:
        summary = Summary(opened)
        for message in () if chain else opened.messages:
            summary.add(message)
    if chain and not summary.as_dict()["chain"]:
        raise DataError(f"{source} records no chain")
    _show(summary.as_dict()["chain"] if chain else json.dumps(summary.as_dict()) if as_json else table(summary.rows()))
    for remark in opened.remarks:
        say(remark)


def report(
    source: Annotated[str, typer.Argument(metavar="FILE")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="PAGE", help="[default: FILE's name, with .html, here]")
    ] = None,
    group: Group = None,
    partial: Partial = False,
    force: Force = False,
) -> None:
    """Write one HTML page that shows a raw or image file."""
    from mrdnode.core.errors import printable
    from mrdnode.formats.sink import whole_file
    from mrdnode.formats.sources import open_source
    from mrdnode.node.jobs import Output
    from mrdnode.node.report.page import write_report

    output = output or Path(f"{Path(source).stem}.html")
    Output(str(output)).refuse_to_replace(source)
    with open_source(source, group, partial=partial) as opened, whole_file(output, force=force) as path:
        write_report(opened, path)
    _show(printable(str(output)))


def chains(
    name: Annotated[str | None, typer.Argument()] = None,
    settings: Set = None,
    folders: Folders = None,
    convert: Annotated[str | None, typer.Option(metavar="FILE.xml", help="Print a Gadgetron config as YAML.")] = None,
) -> None:
    """List the stock chains, or check one and print it in full."""
    from mrdnode.core.loader import CHAINS
    from mrdnode.node.catalogue import Catalogue
    from mrdnode.node.lookups import list_library, show_chain
    from mrdnode.node.pipeline import Pipeline

    if convert and not Path(convert).is_file():
        raise typer.BadParameter(f"{convert} is not a file", param_hint="--convert")
    if (name := convert or name) is None:
        _show(list_library(CHAINS))
    else:
        _show(show_chain(Pipeline.named(name, Catalogue(folders or ()), parsed_settings(settings), Path())))


def gadgets(name: Annotated[str | None, typer.Argument()] = None, folders: Folders = None) -> None:
    """List the gadgets, or show one with its parameters."""
    from mrdnode.node.catalogue import Catalogue
    from mrdnode.node.lookups import list_gadgets, show_gadget

    catalogue = Catalogue(folders or ())
    _show(list_gadgets(catalogue) if name is None else show_gadget(name, catalogue))


def _show(result: object) -> None:
    from mrdnode.node.terminal import show

    show(result)
