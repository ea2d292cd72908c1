"""A bare MRD client, and a server for it."""

import socket
import struct
from contextlib import contextmanager

from mrdnode.formats.mrd.sockets import Address
from mrdnode.node.server.listener import Server
from mrdnode.node.server.settings import NodeSettings
from support.scans import ismrmrd


@contextmanager
def serving(folder, **options):
    with Server(NodeSettings(port=0, noise_folder=folder / "noise", **options)) as server:
        yield server, Address("127.0.0.1", server.port)


def config(name):
    return struct.pack("<H1024s", 1, name.encode())


def counted(kind, text):
    body = text.encode() if isinstance(text, str) else text
    return struct.pack("<HI", kind, len(body)) + body


def replies(connection):
    """Read by the `ismrmrd` package, which fails unless a close comes."""
    return ismrmrd.ProtocolDeserializer(connection.makefile("rb")).deserialize()


def talk(node, raw, parse=True, hang_up=True):
    with socket.create_connection(node, timeout=60) as connection:
        connection.sendall(raw)
        if hang_up:
            connection.shutdown(socket.SHUT_WR)
        return list(replies(connection)) if parse else connection.makefile("rb").read()
