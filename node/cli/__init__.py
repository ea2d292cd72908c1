"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import os
import signal
import sys
from typing import Annotated

import typer

from mrdnode.node.cli import checking, files, looking, network
from mrdnode.node.memory import share_one_heap

app = typer.Typer(
    help="An MRI reconstruction node that speaks ISMRMRD. Add --debug to any command for tracebacks.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for _command in (network.demo, files.recon, files.convert, network.serve, network.send, network.scan, checking.check):
    app.command()(_command)
for _look in (looking.info, looking.report, looking.score, looking.chains, looking.gadgets, looking.protocols):
    app.command()(_look)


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
    from mrdnode.node.folders import place_caches

    place_caches()


def main() -> None:
    # As an interrupt, so that half-written outputs are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Our kernels have their own threads, and an idle BLAS thread spins on a core that they need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    share_one_heap()
    # A thread that is back from an array operation waits this long for one that runs Python. The default is 5 ms.
    sys.setswitchinterval(5e-4)
    try:
        app([argument for argument in sys.argv[1:] if argument != "--debug"], prog_name="mrdnode")
    except Exception as error:
        if "--debug" in sys.argv:
            raise
        from mrdnode.core.errors import CutShort, describe

        mend = "; --partial tries what it holds" * (isinstance(error, CutShort) and "--partial" not in sys.argv)
        sys.exit(f"error: {describe(error)}{mend}")
