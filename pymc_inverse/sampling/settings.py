"""The options of `sample`, which `calibrate` takes as `sample_kwargs`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._checks import choice, count


@dataclass(frozen=True)
class Settings:
    draws: int | None = None
    max_draws: int = 5000
    chains: int = 4
    cores: int | None = None
    tune: int | None = None
    sweeps: int | None = None
    proposal: str = "adaptive"
    thin_X: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("max_draws", 8), ("chains", 1)):
            count(getattr(self, name), name, least)
        for name, least in (("draws", 8), ("cores", 1), ("tune", 0), ("sweeps", 1), ("thin_X", 0)):
            if getattr(self, name) is not None:
                count(getattr(self, name), name, least)
        choice(self.proposal, "proposal", ("adaptive", "paper"))

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> "Settings":
        for key in options or {}:
            choice(key, "A key of sample_kwargs", [field.name for field in fields(cls)])
        return cls(**(options or {}))
