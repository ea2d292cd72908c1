"""The command that checks conformance."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from mrdnode.node.cli.options import Force, Group, Json, parsed_address


def check(
    source: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="HDF5 or a stream; - is standard input.")
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Act as a scanner towards this server.")
    ] = None,
    listen: Annotated[
        int | None, typer.Option(metavar="PORT", min=0, max=65535, help="Act as a server for one scan.")
    ] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on warnings too.")] = False,
    as_json: Json = False,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write JUnit XML.")] = None,
    schema: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also validate the header against this XSD.")
    ] = None,
    config: Annotated[
        str | None, typer.Option("-c", "--chain", metavar="NAME", help="The config to ask a server for.")
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    timeout_s: Annotated[
        float, typer.Option("--timeout", metavar="SECONDS", min=0.1, help="For a server's case, or a silent client.")
    ] = 15,
    group: Group = None,
    force: Force = False,
) -> None:
    """Check a file, a server or a client against the standard."""
    if [source, server, listen].count(None) != 2:
        raise typer.BadParameter("give one of FILE, --server and --listen")
    from mrdnode.conformance import clients, files, reports, servers
    from mrdnode.conformance.findings import Findings
    from mrdnode.formats.sink import whole_file
    from mrdnode.node.jobs import Output
    from mrdnode.node.terminal import show

    with ExitStack() as stack:
        findings, target = Findings(), source or "the client"
        Output(str(junit)).refuse_to_replace(target)
        path = junit and stack.enter_context(whole_file(junit, force=force))
        if server is not None:
            target = (
                f"{server} with {servers.check_server(parsed_address(server, '--server'), config, timeout_s, findings)}"
            )
        elif listen is not None:
            findings = clients.check_client(
                host,
                listen,
                schema,
                timeout_s,
                lambda port: print(f"listening on {host}:{port}", file=sys.stderr, flush=True),
            )
        else:
            files.check_file(target, findings, group, schema)
        if path:
            path.write_bytes(reports.as_junit(findings, target, strict))
    show((reports.as_json if as_json else reports.as_text)(findings, target, strict))
    raise typer.Exit(1 if findings.failing(strict) else 0)
