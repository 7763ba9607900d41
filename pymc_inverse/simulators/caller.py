"""What a campaign and a program's run tell each other, through whatever function wraps the run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Caller:
    # Whether the campaign has died, if it lives in another process than the run.
    is_gone: Callable[[], bool] | None = None
    # (name, value given, value written) for each value that a program was handed.
    written: list[tuple[str, float, float]] = field(default_factory=list)


_CALLER: ContextVar[Caller] = ContextVar("caller")


def current_caller() -> Caller:
    return _CALLER.get(Caller())


@contextmanager
def calling(caller: Caller) -> Iterator[None]:
    token = _CALLER.set(caller)
    try:
        yield
    finally:
        _CALLER.reset(token)
