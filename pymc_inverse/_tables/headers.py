"""Match a table's labels to the problem's names, despite case and stray spaces."""

import re
from collections.abc import Callable, Sequence


def _trimmed(label: str) -> str:
    # A spreadsheet puts a byte-order mark before its first header.
    return " ".join(label.replace("\ufeff", "").split())


SPELLINGS: tuple[Callable[[str], str], ...] = (str, _trimmed, lambda s: _trimmed(s).casefold())


def find(labels: Sequence[str], names: Sequence[str], name: str) -> dict[str, int]:
    """The position among `labels` of each of `names` that is there. The closest spelling wins."""
    found: dict[str, int] = {}
    for spelling in SPELLINGS:
        free: dict[str, list[int]] = {}
        taken = set(found.values())
        for place, label in enumerate(labels):
            if place not in taken:
                free.setdefault(spelling(label), []).append(place)
        sought: dict[str, list[str]] = {}
        for key in names:
            if key not in found:
                sought.setdefault(spelling(key), []).append(key)
        for spelt, keys in sought.items():
            places = free.get(spelt, [])
            if places and len(places) + len(keys) > 2:
                raise ValueError(
                    f"{name} has the labels {[labels[k] for k in places]} for {keys}, which is "
                    "ambiguous; use each name once, spelt exactly."
                )
            if places:
                found[keys[0]] = places[0]
    return found


def default_names(prefix: str, width: int) -> tuple[str, ...]:
    """What the columns of an unlabelled table are called."""
    return (prefix,) if width == 1 else tuple(f"{prefix}{k + 1}" for k in range(width))


def are_default(names: Sequence[str]) -> bool:
    """Whether `names` stand for positions only, so that the user's labels cannot match them."""
    numbered = tuple(map(str, range(len(names))))
    return tuple(names) in (numbered, *(default_names(prefix, len(names)) for prefix in "yd"))


def header_hint(labels: Sequence[str]) -> str:
    """The cure for a file split at the wrong character, or has a title above its header."""
    if len(labels) == 1 and (match := re.search(r"[;\t,]", labels[0])):
        return f" If these are several columns, read the file with sep={match[0]!r}."
    if any(label.startswith("Unnamed: ") for label in labels[1:]):
        return " If the header is on a later line, read the file with skiprows=."
    return ""
