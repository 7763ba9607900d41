"""How a number is written for a program, and what value the program then reads."""

import re
from collections.abc import Sequence

# The part of Python's format language that solvers can read back.
_SPEC = re.compile(r"(?: ?[<>^])?[-+ ]?#?(?P<width>\d+)?(?P<digits>\.\d+)?(?P<kind>[deEfFgG]?)")
# Zeros that pad on the right would change the number.
_ZEROS_AFTER = re.compile(r" ?[<^][-+ ]?#?0")


class Field:
    """One placeholder: the `name` of its value, its format, and its `place` for error messages."""

    def __init__(self, name: str, spec: str, place: str) -> None:
        parts = _SPEC.fullmatch(spec)
        if not parts or _ZEROS_AFTER.match(spec) or (parts["kind"] == "d" and parts["digits"]):
            raise ValueError(
                f"{place} has the format {spec!r}, which is not known. Write a width, digits and "
                "one of e, f, g or d as in Python, such as 10.3e, 8.4f or 5d."
            )
        self.name, self.spec, self.place = name, spec, place
        self._width, self._kind = int(parts["width"] or 0), parts["kind"]
        self.rounds = bool(parts["kind"] or parts["digits"])

    def text(self, value: float) -> str:
        text = self._formatted(value)
        if 0 < self._width < len(text):
            raise ValueError(
                f"{self.name}={value!r} is written {text!r}, which overflows the {self._width} "
                f"columns of {self.place}. Widen the field, write fewer digits or an exponent, or "
                "narrow the bounds."
            )
        return text

    def read_back(self, value: float) -> float:
        return float(self._formatted(value))

    def _formatted(self, value: float) -> str:
        text = format(round(value) if self._kind == "d" else value, self.spec)
        if not self._kind and "." not in text:
            # YAML reads 5e-05 as text, and Fortran would supply a decimal point of its own.
            text = text.replace("e", ".0e")
            for _ in ".0":
                if 0 < self._width < len(text):
                    text = re.sub(r"^ | $|(?<![^-+])0(?=\d+\.)", "", text, count=1)
        return text


class Formats:
    """All the fields of one input or condition, which must show the program a single value."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields = list(fields)
        self.rounds = any(field.rounds for field in fields)

    def written(self, value: float) -> float:
        """`value` as the coarsest field rounds it. One that overflows a field is refused."""
        value = self._rounded(value)
        for field in self.fields:
            field.text(value)
        return value

    def written_within(self, value: float, low: float, high: float) -> float | None:
        """The same, but rounded inwards at the bounds; None if nothing in them can be written."""
        value = min(max(value, low), high)
        rounded = self._rounded(value)
        if not low <= rounded <= high:
            # Rounding keeps the order of numbers, so bisection finds its next step inwards.
            side = 1 if rounded > high else -1
            bound, inner = (high, low) if side == 1 else (low, high)
            for _ in range(200):
                middle = (value + inner) / 2
                if side * (self._rounded(middle) - bound) > 0:
                    value = middle
                else:
                    inner = middle
            rounded = self._rounded(inner)
        return self.written(rounded) if low <= rounded <= high else None

    def _rounded(self, value: float) -> float:
        # Decimal grids are nested, so the finer fields write the coarsest one's value exactly.
        candidates = [field.read_back(value) for field in self.fields]
        return max(candidates, key=lambda c: sum(f.read_back(c) == c for f in self.fields))
