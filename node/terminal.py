"""Words and progress for the person at the terminal, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mrdnode.core import Text


def say(text: Text) -> None:
    print(text.text if text.level == "info" else f"{text.level}: {text.text}", file=sys.stderr, flush=True)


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
