"""Fill ``{{name}}`` placeholders in arguments and input files, and change nothing else."""

import difflib
import re
import stat
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

from .files import write
from .formats import Field

_ESCAPE = '{{"{{"}}'
_BRACES = re.compile(re.escape(_ESCAPE) + r"|\{\{([^{}\r\n]*)\}\}")
# Tells a misspelt name from text such as the nested list {{1, 2}}.
_NAME_START = re.compile(r"[A-Za-z_]|[^\x00-\x7f]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WIDE_ENCODINGS = {"utf-32-le": 4, "utf-32-be": 4, "utf-16-le": 2, "utf-16-be": 2}


class Template:
    """Text in which ``{{name}}`` or ``{{name:format}}`` is a number, and ``{{"{{"}}`` is ``{{``.

    Parameters
    ----------
    text : str
    names : sequence of str
        The names that a placeholder may have. Any other is an error.
    label : str
        What to call the text in error messages.

    Attributes
    ----------
    fields : list of Field
        The distinct placeholders.
    """

    def __init__(self, text: str, names: Sequence[str], label: str) -> None:
        known = {_canonical(name): name for name in names}
        self._text = text
        self._placeholders: dict[str, Field] = {}
        for match in _BRACES.finditer(text):
            key, spec = _canonical(match[1] or ""), ""
            if key not in known and ":" in key:  # A name may itself hold a colon.
                key, spec = key.rsplit(":", 1)
                key = key.strip()
            if key in known:
                if match[0] not in self._placeholders:
                    place = f"{match[0]} on line {_line(match)} of {label}"
                    self._placeholders[match[0]] = Field(known[key], spec, place)
            elif _NAME_START.match(key):
                raise ValueError(_describe_unknown(match, key, names, label))
        self.fields = list(self._placeholders.values())

    def fill(self, values: Mapping[str, float]) -> str:
        """Return the text with each value in its placeholder's format."""
        filled = {text: f.text(float(values[f.name])) for text, f in self._placeholders.items()}
        filled[_ESCAPE] = "{{"
        return _BRACES.sub(lambda match: filled.get(match[0], match[0]), self._text)


class FileTemplate:
    """A `Template` read from a file, and written back in the file's own encoding.

    The file is read once, so editing it cannot change a simulator that is in use.
    """

    def __init__(self, path: Path, names: Sequence[str], label: str) -> None:
        text, self._encoding, self._errors, self._tail = _decode(path.read_bytes())
        self._template = Template(text, names, label)
        self.fields = self._template.fields
        self.executable = bool(path.stat().st_mode & stat.S_IXUSR)

    def write(self, path: Path, values: Mapping[str, float]) -> None:
        """Write the filled file to `path`, creating its parents."""
        data = self._template.fill(values).encode(self._encoding, self._errors) + self._tail
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path, lambda file: file.write(data), self.executable)


def _decode(data: bytes) -> tuple[str, str, str, bytes]:
    """Return (text, encoding, error handler, leftover bytes), from which `data` can be rebuilt.

    Only the placeholders need to be understood, so the code page is never guessed: bytes that
    are not UTF-8 travel as surrogates, and a byte-order mark as a character. UTF-16 and UTF-32
    are recognised by how the braces are written, which also works without a mark.
    """
    if b"\0" in data:
        for encoding, width in _WIDE_ENCODINGS.items():
            end = len(data) - len(data) % width
            try:
                text = data[:end].decode(encoding, "surrogatepass")
            except UnicodeDecodeError:
                continue
            if _BRACES.search(text):
                return text, encoding, "surrogatepass", data[end:]
    return data.decode("utf-8", "surrogateescape"), "utf-8", "surrogateescape", b""


def _canonical(name: str) -> str:
    # Editors differ in whether an accented letter is one character or two.
    return unicodedata.normalize("NFC", name.strip())


def _line(match: re.Match[str]) -> int:
    return len(re.findall(r"\r\n?|\n", match.string[: match.start()])) + 1


def _describe_unknown(match: re.Match[str], key: str, names: Sequence[str], label: str) -> str:
    if _UNDECODED.search(key):
        cure = "It is neither ASCII nor UTF-8: save the file as UTF-8, or use ASCII names."
    elif close := difflib.get_close_matches(key, names, n=1):
        cure = "Did you mean {{" + close[0] + "}}?"
    else:
        cure = "Add it to inputs or conditions, or write " + _ESCAPE + " for a literal {{."
    return (
        f"{label} has the unknown placeholder {match[0]!r} on line {_line(match)}; "
        f"the names are {list(names)}. {cure}"
    )
