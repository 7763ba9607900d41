"""The progress display, which also explains the first call's wait for Numba."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from .._compiled.cache import on_compile


@contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    progress = Progress(console=Console(stderr=True, quiet=not shown), disable=not shown)
    notice = "Compiling for this machine, about half a minute in all. Later calls reuse it."
    with progress, on_compile(lambda: progress.console.print(notice)):
        yield progress
