"""What each job asks of the scheduler, checked once."""

import os
import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from ..._checks import count
from ...simulators.arguments import as_tuple

WALL_TIME = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")
MEMORY = re.compile(r"(\d+(?:\.\d+)?) ?([MGT])(?:i?B)?", re.IGNORECASE)
BYTES = {"M": 2**20, "G": 2**30, "T": 2**40}
# What needs no quoting in a directive, whose rules differ between schedulers.
PLAIN_WORD = re.compile(r"[\w@%+=:,./-]+", re.ASCII)


@dataclass(frozen=True)
class Request:
    cores: int
    nodes: int
    memory: int | None  # in bytes, on each node
    time: int | None  # in seconds
    partition: str | None
    account: str | None
    setup: tuple[str, ...]
    launcher: tuple[str, ...]
    options: tuple[str, ...]

    def __post_init__(self) -> None:
        if count(self.cores, "cores") % count(self.nodes, "nodes"):
            raise ValueError(
                f"cores={self.cores} cannot be shared evenly among nodes={self.nodes}; pass the "
                "cores of all nodes together."
            )
        if self.nodes > 1 and not self.launcher:
            raise ValueError(
                f"nodes={self.nodes} needs a launcher, or only one node would work; pass one, such "
                "as launcher=['srun']."
            )
        for name, value in (("partition", self.partition), ("account", self.account)):
            if value is not None and not (isinstance(value, str) and PLAIN_WORD.fullmatch(value)):
                raise ValueError(
                    f"{name}={value!r} is not valid; pass a name without spaces or quotes."
                )
        for option in self.options:
            if not option.startswith("-") or len(option.splitlines()) > 1 or option[-1].isspace():
                raise ValueError(
                    f"options has {option!r}; pass each option with its value as one line, such "
                    "as '--qos=long'."
                )


def read_time(time: Any) -> int | None:
    """In seconds. A bare number or "30:00" is refused, since schedulers read them differently."""
    if time is None:
        return None
    duration = time
    if isinstance(time, str) and (parts := WALL_TIME.fullmatch(time)):
        days, hours, minutes, seconds = (int(part or 0) for part in parts.groups())
        duration = timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    if not isinstance(duration, timedelta) or duration < timedelta(seconds=1):
        raise ValueError(
            f"time={time!r} is not valid; pass hours, minutes and seconds as in '12:00:00', with "
            "days as in '2-00:00:00', or a datetime.timedelta."
        )
    return int(duration.total_seconds())


def read_memory(memory: Any) -> int | None:
    """In bytes."""
    if memory is None:
        return None
    parts = MEMORY.fullmatch(memory) if isinstance(memory, str) else None
    if parts is None or not float(parts[1]):
        raise ValueError(
            f"memory={memory!r} is not valid; pass a size with its unit, such as '8GB' or '500MB'."
        )
    return int(float(parts[1]) * BYTES[parts[2].upper()])


def read_texts(name: str, items: Any) -> tuple[str, ...]:
    texts = as_tuple(name, items)
    for text in texts:
        if not isinstance(text, str | os.PathLike) or not str(text).strip():
            raise TypeError(f"{name} has {text!r}; pass a list of strings that are not empty.")
    return tuple(map(os.fspath, texts))
