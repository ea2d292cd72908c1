"""Sends a scan to any MRD server and yields what comes back."""

import ssl
from collections.abc import Generator, Iterable
from contextlib import closing

from mrdnode.core import Message, MrdnodeError, Text
from mrdnode.core.errors import describe
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.sockets import Address, Sender, connect


def exchange(
    address: Address, outgoing: Iterable[Message], timeout_s: float, tls: ssl.SSLContext | None = None
) -> Generator[Message, None, None]:
    """Send `outgoing` and a close, while yielding the replies. A reply that reports an error is raised."""
    connection = connect(address, tls)
    sender = Sender(connection, map(wire.encode, outgoing))
    errors: list[str] = []

    def read_into(buffer: memoryview) -> int:
        try:
            return connection.receive(buffer, lambda: connection.quiet_s > timeout_s and not sender.preparing)
        except TimeoutError:
            raise MrdnodeError(f"the server at {address} neither read nor replied for {timeout_s:g} s") from None

    with closing(connection):
        sender.start()
        try:
            for reply in wire.Decoder(read_into, f"the reply from {address}"):
                if isinstance(reply, Text) and reply.level == "error":
                    errors.append(reply.text.splitlines()[-1] if reply.text else "no reason given")
                elif not isinstance(reply, wire.Response | wire.Dependency):
                    yield reply
        except (MrdnodeError, OSError) as error:
            if not (errors or sender.failure):
                problem = describe(error)
                raise MrdnodeError(
                    problem if isinstance(error, MrdnodeError) else f"{address} hung up: {problem}"
                ) from error
        finally:
            sender.hang_up()
    if sender.failure:
        raise sender.failure
    if errors:
        raise MrdnodeError(f"the server reports: {errors[0]}")
    if not sender.sent_all:
        raise MrdnodeError(f"the server at {address} closed the scan before all of it was sent")
