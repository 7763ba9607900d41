"""What is asked of an output: a probability, a quantile, or its whole distribution."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .search import LEAST_CHANCE

# The quantiles that stand for a whole distribution in a summary.
SHOWN_LEVELS = 0.05, 0.5, 0.95


class Question(NamedTuple):
    kind: str | None = None  # "above", "below" or "quantile"; None for the whole distribution
    value: float = np.nan  # the threshold or the level

    @classmethod
    def read(cls, **given: Any) -> "Question":
        """From the arguments `above`, `below` and `quantile`."""
        if (name := cls.name_among(**given)) is None:
            return cls()
        if name == "quantile":
            return cls(name, level_of(given[name], name))
        if not _is_number(given[name]):
            raise ValueError(f"{name}={given[name]!r} is not valid; pass one finite number.")
        return cls(name, float(given[name]))

    @staticmethod
    def name_among(**given: Any) -> str | None:
        names = [name for name, value in given.items() if value is not None]
        if len(names) > 1:
            raise ValueError(
                f"{' and '.join(names)} were given together; pass one. The answer can be asked "
                "about others afterwards."
            )
        return names[0] if names else None

    @property
    def sign(self) -> float:
        """1 for the upper tail, and -1 for the lower."""
        is_lower = self.kind == "below" or (self.kind == "quantile" and self.value < 0.5)
        return -1.0 if is_lower else 1.0

    def parts(self) -> list["Question"]:
        """Questions that each have one number for an answer."""
        return [self] if self.kind else [Question("quantile", level) for level in SHOWN_LEVELS]

    def about(self, output: str) -> str:
        if self.kind == "quantile":
            return f"{self.value:.12g} quantile of {output}"
        return f"P({output} {'>' if self.kind == 'above' else '<'} {self.value:g})"


def level_of(value: Any, name: str) -> float:
    if not _is_number(value) or not LEAST_CHANCE <= value <= 1 - LEAST_CHANCE:
        raise ValueError(
            f"{name}={value!r} is not valid; pass one number between 0 and 1, such as 0.999, and "
            f"at least {LEAST_CHANCE:g} from both."
        )
    return float(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} is not valid; pass True or False.")
    return bool(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
