"""A bare MRD client."""

import socket
import struct

from support.scans import ismrmrd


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
