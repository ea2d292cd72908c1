"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from mrdnode.node.client import Address

app = typer.Typer(
    help="An MRI reconstruction node that speaks ISMRMRD. Add --debug to any command for tracebacks.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Input = Annotated[str, typer.Argument(metavar="IN", help="An ISMRMRD file or message stream; - is standard input.")]
Out = Annotated[
    str,
    typer.Option(
        "-o", "--output", metavar="OUT", help="A .h5, .stream, .nii, .png or .gif file; - is standard output."
    ),
]
ChainName = Annotated[str, typer.Option("-c", "--chain", metavar="CHAIN", help="A stock chain or a YAML file.")]
Format = Annotated[str | None, typer.Option("--format", metavar="FORMAT", help="In place of OUT's ending.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an output that exists.")]
Group = Annotated[str | None, typer.Option(metavar="NAME", help="The HDF5 group, in a file with several scans.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="STEP.KEY=VALUE", help="Change a parameter.")]
Folders = Annotated[list[Path] | None, typer.Option("--gadgets", metavar="DIR", help="A folder of further gadgets.")]
Timeout = Annotated[float, typer.Option("--timeout", metavar="SECONDS", min=0.1, help="Give up on a silent server.")]


def _settings(entries: list[str] | None) -> dict[str, Any]:
    from mrdnode.core.documents import parse_setting

    if any("=" not in entry for entry in entries or ()):
        raise typer.BadParameter("write KEY=VALUE", param_hint="--set")
    return dict(map(parse_setting, entries or ()))


def _address(text: str) -> "Address":
    from mrdnode.node.client import Address

    try:
        return Address.parse(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--to") from error


def _check_format(target: str, chosen: str | None) -> None:
    from mrdnode.core import MrdnodeError
    from mrdnode.formats.sinks import format_of

    try:
        format_of(target, chosen)
    except MrdnodeError as error:
        raise typer.BadParameter(str(error), param_hint="--format" if chosen else "-o") from error


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mrdnode {version('mrdnode')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    folder: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="Where to write.")] = Path(
        "mrdnode-demo"
    ),
) -> None:
    """Emulate a gated angiogram and reconstruct it through a server."""
    from mrdnode.node.demo import run_demo

    run_demo(folder)


@app.command()
def recon(
    source: Input,
    output: Out,
    chain: ChainName = "auto",
    settings: Set = None,
    chosen_format: Format = None,
    group: Group = None,
    folders: Folders = None,
    force: Force = False,
) -> None:
    """Reconstruct a raw file."""
    from mrdnode.formats.sources import open_source
    from mrdnode.node import jobs
    from mrdnode.node.catalogue import Catalogue
    from mrdnode.node.pipeline import Pipeline
    from mrdnode.node.terminal import progress

    _check_format(output, chosen_format)
    pipeline = Pipeline.named(chain, Catalogue(folders or ()), _settings(settings), Path())
    destination = jobs.Output(output, chosen_format, force)
    destination.refuse_to_replace(source)
    with open_source(source, group) as opened, progress("Reconstructing", opened.fraction_read):
        jobs.replay(opened, pipeline, destination)


@app.command()
def serve(
    host: Annotated[str | None, typer.Option(help="The address to listen on.  [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="0 takes a free one.  [default: 9002]")] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings in YAML.")] = None,
    folders: Folders = None,
) -> None:
    """Reconstruct the scans that clients send."""
    import logging

    from mrdnode.node.node_settings import load_settings
    from mrdnode.node.server import Server

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("mrdnode").setLevel(logging.DEBUG if "--debug" in sys.argv else logging.INFO)
    with Server(load_settings(config, host=host, port=port, gadget_folders=folders)) as server:
        logging.getLogger("mrdnode").info("listening on %s:%d", server.settings.host, server.port)
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            logging.getLogger("mrdnode").info("stopped")


@app.command()
def send(
    source: Input,
    output: Out,
    chain: Annotated[
        str, typer.Option("-c", "--chain", metavar="CHAIN", help="A name that the server knows, or a file to send.")
    ] = "auto",
    to: Annotated[str, typer.Option(metavar="HOST:PORT", help="The server.")] = "127.0.0.1:9002",
    chosen_format: Format = None,
    group: Group = None,
    timeout_s: Timeout = 600,
    force: Force = False,
) -> None:
    """Send a raw file to any MRD server and save its images."""
    from mrdnode.formats.sources import open_source
    from mrdnode.node import jobs
    from mrdnode.node.terminal import progress

    _check_format(output, chosen_format)
    address, destination = _address(to), jobs.Output(output, chosen_format, force)
    destination.refuse_to_replace(source)
    with open_source(source, group) as opened, progress("Sending", opened.fraction_read):
        jobs.send(opened, address, chain, destination, timeout_s)


@app.command()
def scan(
    protocol: Annotated[
        str, typer.Argument(metavar="PROTOCOL|FILE.seq", help="A stock protocol, YAML or Pulseq file.")
    ],
    raw: Annotated[
        str | None, typer.Option("-o", "--output", metavar="RAW", help="A .h5 or .stream file; - is standard output.")
    ] = None,
    to: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Send the scan to this MRD server.")] = None,
    chain: Annotated[str, typer.Option("-c", "--chain", metavar="CHAIN", help="What to ask the server for.")] = "auto",
    images: Annotated[str | None, typer.Option(metavar="OUT", help="Save the server's images.")] = None,
    truth: Annotated[str | None, typer.Option(metavar="FILE", help="Save the true images.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same samples.")] = 0,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change the protocol.")
    ] = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Keep a scanner's pace.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw sequence, trajectory, physiology.")
    ] = None,
    sequence: Annotated[Path | None, typer.Option("--seq", metavar="FILE.seq", help="Save the sequence.")] = None,
    timeout_s: Timeout = 600,
    force: Force = False,
) -> None:
    """Run the scanner emulator."""
    if not (raw or to or truth or plot or sequence):
        raise typer.BadParameter("say where the scan goes, with -o RAW or --to HOST:PORT")
    if not to and (images or chain != "auto"):
        raise typer.BadParameter("--images and --chain need a server", param_hint="--to")
    for target in filter(None, (raw, images, truth)):
        _check_format(target, None)
    server, changes = _address(to) if to else None, _settings(settings)

    from mrdnode.node.emulation import Destinations, emulate

    destinations = Destinations(raw, server, chain, images, truth, plot, sequence, force, timeout_s)
    emulate(protocol, changes, destinations, seed=seed, realtime=realtime)


@app.command()
def score(
    images: Annotated[str, typer.Argument(metavar="IMAGES")],
    truth: Annotated[str, typer.Argument(metavar="TRUTH")],
    series: Annotated[int | None, typer.Option(metavar="N", help="Score this series, not the main one.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Compare images with the emulator's truth."""
    import json
    from dataclasses import asdict

    from mrdnode.formats.sources import open_source
    from mrdnode.node import score as scoring

    with open_source(images) as found, open_source(truth) as key:
        result = scoring.score(found.messages, key.messages, series)
    print(json.dumps(asdict(result)) if as_json else result)


@app.command()
def protocols(name: Annotated[str | None, typer.Argument()] = None) -> None:
    """List the emulator's protocols, or check one and print it in full."""
    from mrdnode.emulator import PROTOCOLS
    from mrdnode.node.lookups import as_yaml, list_shelf

    if name is None:
        print(list_shelf(PROTOCOLS))
    else:
        from mrdnode.emulator.protocol import load_protocol

        print(as_yaml(load_protocol(name).model_dump(mode="json")))


@app.command()
def info(source: Annotated[str, typer.Argument(metavar="FILE")], group: Group = None) -> None:
    """Say what a raw or image file holds."""
    from mrdnode.formats.sources import open_source
    from mrdnode.node.lookups import show_file

    with open_source(source, group) as opened:
        print(show_file(opened))


@app.command()
def chains(name: Annotated[str | None, typer.Argument()] = None, settings: Set = None, folders: Folders = None) -> None:
    """List the stock chains, or check one and print it in full."""
    from mrdnode.core.chain import CHAINS
    from mrdnode.node.catalogue import Catalogue
    from mrdnode.node.lookups import list_shelf, show_chain
    from mrdnode.node.pipeline import Pipeline

    if name is None:
        print(list_shelf(CHAINS))
    else:
        print(show_chain(Pipeline.named(name, Catalogue(folders or ()), _settings(settings), Path())))


@app.command()
def gadgets(name: Annotated[str | None, typer.Argument()] = None, folders: Folders = None) -> None:
    """List the gadgets, or show one with its parameters."""
    from mrdnode.node.catalogue import Catalogue
    from mrdnode.node.lookups import list_gadgets, show_gadget

    catalogue = Catalogue(folders or ())
    print(list_gadgets(catalogue) if name is None else show_gadget(name, catalogue))


def main() -> None:
    # As an interrupt, so that half-written outputs are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Our kernels have their own threads, and an idle BLAS thread spins on a core that they need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app([argument for argument in sys.argv[1:] if argument != "--debug"], prog_name="mrdnode")
    except Exception as error:
        if "--debug" in sys.argv:
            raise
        from mrdnode.core.errors import describe

        sys.exit(f"error: {describe(error)}")
