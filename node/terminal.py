"""Words and progress for the person at the terminal, which nothing in a file can take control of."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mrdnode.core import MrdnodeError, Text
from mrdnode.core.errors import printable


def say(text: Text) -> None:
    line = text.text if text.level == "info" else f"{text.level}: {text.text}"
    print(printable(line), file=sys.stderr, flush=True)


def show(result: object) -> None:
    """A command's result, on standard output."""
    try:
        print(printable(str(result), kept="\n"), flush=True)
    except BrokenPipeError:
        raise  # The reader, such as `head`, has had enough, and Typer ends quietly.
    except OSError as error:
        sys.stdout = None  # Or Python would try again as it exits, and fail in its own words.
        raise MrdnodeError(f"cannot write standard output: {error.strerror}") from error


@contextmanager
def progress(label: str, fraction_done: Callable[[], float | None], *, always: bool = False) -> Iterator[None]:
    """A bar that follows `fraction_done`. Unless `always`, it shows on terminals only and leaves no trace."""
    if not (always or sys.stderr.isatty()):
        yield
        return
    from rich.console import Console, RenderableType
    from rich.live import Live
    from rich.progress import Progress

    bar = Progress(auto_refresh=False)
    task = bar.add_task(label, total=None)

    def render() -> RenderableType:
        if (fraction := fraction_done()) is not None:
            bar.update(task, total=1.0, completed=fraction)
        return bar

    console = Console(stderr=True)
    with Live(console=console, get_renderable=render, transient=not always, redirect_stdout=False):
        yield
    if always and not console.is_terminal:
        console.line()
