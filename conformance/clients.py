"""Acts as a server towards a client or scanner."""

import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.streams import check_stream
from mrdnode.core.errors import MrdnodeError
from mrdnode.core.messages import Text
from mrdnode.formats.mrd import wire

_DRAIN_S = 2.0


def check_client(
    host: str, port: int, schema: Path | None, timeout_s: float, listening: Callable[[int], None]
) -> Findings:
    """Of the first connection that brings a scan or a fault. Gadgetron's client opens others before that one."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise MrdnodeError(f"cannot listen on {host}:{port}: {error.strerror}") from error
    with listener:
        listening(listener.getsockname()[1])
        while True:
            with listener.accept()[0] as connection:
                if findings := _check_connection(connection, schema, timeout_s):
                    return findings


def _check_connection(connection: socket.socket, schema: Path | None, timeout_s: float) -> Findings | None:
    def read_into(buffer: memoryview) -> int:
        with suppress(OSError):  # A client that stalls or resets has ended its stream.
            return connection.recv_into(buffer)
        return 0

    findings, decoder = Findings(), wire.Decoder(read_into, "the stream")
    connection.settimeout(timeout_s)
    scanned = check_stream(decoder, findings, schema, lambda reply: connection.sendall(wire.encode(reply)))
    with suppress(OSError):
        for finding in findings.of("error", "warning"):
            connection.sendall(wire.encode(Text(f"{finding.rule.severity} {finding}", "warning")))
        if scanned:
            counts = f"{len(findings.of('error'))} errors and {len(findings.of('warning'))} warnings"
            connection.sendall(
                wire.encode(Text(f"this is a conformance check, which makes no image; it found {counts}"))
            )
        connection.sendall(wire.CLOSE)
        connection.shutdown(socket.SHUT_WR)
        connection.settimeout(_DRAIN_S)
        while connection.recv(2**20):
            pass
    return findings if scanned or (decoder.bytes_read and findings.of("error")) else None
