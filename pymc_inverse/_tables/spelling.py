"""Labels that people meant to be one, or meant as no label at all."""

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

# What files hold for a missing value. Pandas reads most of these as NaN, and polars as text.
MISSING = re.compile(r"#?n/?a|n\.a\.?|nan|null|missing|<na>|[-–—?.]+|#[a-z/0]+[!?]", re.IGNORECASE)
# The label of a row that sums others up, alone or as spreadsheets put it after a group's label.
TOTAL = re.compile(
    r"(?:.*\s)?(?:sub-?)?totals?(?:\s.*)?|sum|summe|somme|gesamt|mean|average|avg|median|overall"
    r"|all(?:\s.*)?",
    re.IGNORECASE,
)
# What a label picks up from a terminal or a web page: colour codes and tags.
MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+\s?/?>", re.IGNORECASE)
# Quotes or Markdown's emphasis around a label. A mark on one side, as in the grade "A*", counts.
WRAPPED = re.compile(r"""([*_`"']+)(.+?)\1""")


def is_missing_mark(label: Any) -> bool:
    return isinstance(label, str) and MISSING.fullmatch(label.strip()) is not None


def is_total(label: Any) -> bool:
    return isinstance(label, str) and TOTAL.fullmatch(label.strip(" :*\xa0")) is not None


def as_number(label: Any) -> float | None:
    """What a label says, if that is a number in digits."""
    text = str(label).strip()
    is_number = re.fullmatch(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", text, re.IGNORECASE)
    return float(text) if is_number else None


def lookalikes(labels: Iterable[Any]) -> str:
    """Words for the first two labels that differ only in how they are written; or empty."""
    seen: dict[str, Any] = {}
    for label in labels:
        first = seen.setdefault(_essence(str(label)), label)
        if first != label:
            return f"{pair(first, label)}, which differ only in {_difference(first, label)}"
    for label in seen.values():
        start, *note = re.split(r"[\t\r\n]", str(label).strip(), maxsplit=1)
        if note and _essence(start) in seen:
            return f"{pair(seen[_essence(start)], label)}, which differ only in a note at the end"
    return ""


def pair(first: Any, second: Any) -> str:
    """Two values for a message, with escapes if they would look the same."""
    looks = {unicodedata.normalize("NFC", repr(value)) for value in (first, second)}
    return f"{first!r} and {second!r}" if len(looks) == 2 else f"{first!a} and {second!a}"


def some(values: Sequence[Any], most: int = 5) -> str:
    """The first few, for a message."""
    return ", ".join(map(repr, values[:most])) + ", ..." * (len(values) > most)


def _unspaced(text: str) -> str:
    """Without blanks, or the marks of no width that come with pasted or padded text."""
    return "".join(
        c for c in text if not c.isspace() and c != "\0" and unicodedata.category(c) != "Cf"
    )


def _unmarked(text: str) -> str:
    """Also without markup, or punctuation at the end."""
    text = _unspaced(html.unescape(MARKUP.sub("", text))).rstrip(".,;:")
    return wrapped[2] if (wrapped := WRAPPED.fullmatch(text)) else text


def _essence(text: str) -> str:
    text = _unmarked(unicodedata.normalize("NFKC", text)).casefold()
    # Only zeros are dropped: as floats, long serial numbers would run together.
    if whole := re.fullmatch(r"0*(\d+)(?:\.0*)?", text):
        return whole[1]
    return re.sub("[‐‑‒–—−]", "-", text).replace("’", "'")


def _difference(first: Any, second: Any) -> str:
    first, second = _unspaced(str(first)), _unspaced(str(second))
    if first == second:
        return "spaces"
    if first.casefold() == second.casefold():
        return "case"
    if _unmarked(first).casefold() == _unmarked(second).casefold():
        return "punctuation or markup"
    return "their Unicode form" if as_number(first) is None else "how a number is written"
