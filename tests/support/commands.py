"""The command line, run within the test's process for speed."""

import contextlib
import io
import signal
import sys
from typing import NamedTuple
from unittest import mock

from mrdnode.node.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def run_mrdnode(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["mrdnode", *map(str, arguments)]),
        mock.patch.object(signal, "signal"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as end:
            code = end.code
    outcome = Outcome(1, out.getvalue(), f"{err.getvalue()}{code}\n") if isinstance(code, str) else None
    return outcome or Outcome(code or 0, out.getvalue(), err.getvalue())


def mrdnode(*arguments, status=0):
    outcome = run_mrdnode(*arguments)
    assert outcome.status == status, outcome
    return outcome


def refusal(*arguments):
    """The message of a command that must fail in a line or two."""
    message = mrdnode(*arguments, status=1).err
    assert 1 <= len(message.splitlines()) <= 2, message
    return message
