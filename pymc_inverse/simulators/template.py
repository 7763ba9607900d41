"""Fill ``{{name}}`` placeholders in arguments and input files, and change nothing else."""

import difflib
import re
import stat
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

_ESCAPE = '{{"{{"}}'
_BRACES = re.compile(re.escape(_ESCAPE) + r"|\{\{([^{}\r\n]*)\}\}")
# Tells a misspelt name from text such as the nested list {{1, 2}}.
_NAME_START = re.compile(r"[A-Za-z_]|[^\x00-\x7f]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WIDE_ENCODINGS = {"utf-32-le": 4, "utf-32-be": 4, "utf-16-le": 2, "utf-16-be": 2}


class Template:
    """Text in which ``{{name}}`` stands for a number, and ``{{"{{"}}`` for a literal ``{{``.

    Parameters
    ----------
    text : str
    names : sequence of str
        The names that a placeholder may have. Any other is an error.
    label : str
        What to call the text in error messages.

    Attributes
    ----------
    used : set of str
        The names that appear in the text.
    """

    def __init__(self, text: str, names: Sequence[str], label: str) -> None:
        known = {_canonical(name): name for name in names}
        self._text = text
        self._placeholders: dict[str, str] = {}
        for match in _BRACES.finditer(text):
            key = _canonical(match[1] or "")
            if key in known:
                self._placeholders[match[0]] = known[key]
            elif _NAME_START.match(key):
                raise ValueError(_describe_unknown(match, names, label))
        self.used = set(self._placeholders.values())

    def fill(self, values: Mapping[str, float]) -> str:
        """Return the text with each value in the shortest form that reads back exactly."""
        filled = {text: repr(float(values[name])) for text, name in self._placeholders.items()}
        filled[_ESCAPE] = "{{"
        return _BRACES.sub(lambda match: filled.get(match[0], match[0]), self._text)


class FileTemplate:
    """A `Template` read from a file, and written back in the file's own encoding.

    The file is read once, so editing it cannot change a simulator that is in use.
    """

    def __init__(self, path: Path, names: Sequence[str], label: str) -> None:
        text, self._encoding, self._errors, self._tail = _decode(path.read_bytes())
        self._template = Template(text, names, label)
        self.used = self._template.used
        self.executable = bool(path.stat().st_mode & stat.S_IXUSR)

    def write(self, path: Path, values: Mapping[str, float]) -> None:
        """Write the filled file to `path`, creating its parents."""
        data = self._template.fill(values).encode(self._encoding, self._errors) + self._tail
        path.parent.mkdir(parents=True, exist_ok=True)
        # The unfilled template may be there already, read-only, as part of a copied folder.
        path.unlink(missing_ok=True)
        path.write_bytes(data)
        if self.executable:
            path.chmod(path.stat().st_mode | stat.S_IXUSR)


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


def _describe_unknown(match: re.Match[str], names: Sequence[str], label: str) -> str:
    line = len(re.findall(r"\r\n?|\n", match.string[: match.start()])) + 1
    if _UNDECODED.search(match[1]):
        cure = "It is neither ASCII nor UTF-8: save the file as UTF-8, or use ASCII names."
    elif close := difflib.get_close_matches(match[1].strip(), names, n=1):
        cure = "Did you mean {{" + close[0] + "}}?"
    else:
        cure = "Add it to inputs or conditions, or write " + _ESCAPE + " for a literal {{."
    return (
        f"{label} has the unknown placeholder {match[0]!r} on line {line}; "
        f"the names are {list(names)}. {cure}"
    )
