"""The commands that serve, send and scan."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mrdnode.node.cli.options import (
    Folders,
    Force,
    Format,
    Group,
    Input,
    Memory,
    Out,
    Timeout,
    check_format,
    parsed_address,
    parsed_settings,
)


def demo(
    folder: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="Where to write.")] = Path(
        "mrdnode-demo"
    ),
) -> None:
    """Emulate a gated angiogram and reconstruct it through a server."""
    from mrdnode.node.demo import run_demo

    run_demo(folder)


def serve(
    host: Annotated[str | None, typer.Option(help="The address to listen on.  [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="0 takes a free one.  [default: 9002]")] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings in YAML.")] = None,
    folders: Folders = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Scans side by side.  [default: 2]")] = None,
    record: Annotated[Path | None, typer.Option(metavar="DIR", help="Save every scan's stream here.")] = None,
    allow: Annotated[
        list[str] | None, typer.Option(metavar="NETWORK", help="Let only these addresses connect.")
    ] = None,
    health_port: Annotated[int | None, typer.Option(min=0, max=65535, help="Serve /health and /metrics.")] = None,
    memory_gb: Memory = None,
) -> None:
    """Reconstruct the scans that clients send."""
    import logging
    import time
    from contextlib import suppress

    from mrdnode.node.server.listener import Server
    from mrdnode.node.server.settings import load_settings

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("mrdnode").setLevel(logging.DEBUG if "--debug" in sys.argv else logging.INFO)
    log = logging.getLogger("mrdnode")
    flags = {"host": host, "port": port, "gadget_folders": folders, "workers": workers, "record_folder": record}
    with Server(load_settings(config, **flags, allow=allow, health_port=health_port, memory_gb=memory_gb)) as server:
        log.info("listening on %s:%d", server.settings.host, server.port)
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(3600)
        log.info("stopping once the running scans have finished; signal again to stop now")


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
    tls_ca: Annotated[Path | None, typer.Option(metavar="FILE", help="Speak TLS, and trust this authority.")] = None,
    tls_certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Our certificate and key, in PEM.")
    ] = None,
) -> None:
    """Send a raw file to any MRD server and save its images."""
    from mrdnode.formats.mrd.sockets import tls_context
    from mrdnode.formats.sources import open_source
    from mrdnode.node import jobs
    from mrdnode.node.terminal import progress

    check_format(output, chosen_format)
    address, destination = parsed_address(to), jobs.Output(output, chosen_format, force)
    destination.refuse_to_replace(source)
    with open_source(source, group) as opened, progress("Sending", opened.fraction_read):
        jobs.send(opened, address, chain, destination, timeout_s, tls_context(tls_ca, tls_certificate))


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
        check_format(target, None)
    server, changes = parsed_address(to) if to else None, parsed_settings(settings)

    from mrdnode.node.emulation import Destinations, emulate

    destinations = Destinations(raw, server, chain, images, truth, plot, sequence, force, timeout_s)
    emulate(protocol, changes, destinations, seed=seed, realtime=realtime)
