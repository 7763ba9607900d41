"""The folder in which one run takes place, and what is put in it."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import Any

from .arguments import StrPath, as_tuple
from .files import copy
from .template import FileTemplate

STDOUT, STDERR, VALUES = "stdout.log", "stderr.log", "values.json"


class RunFolders:
    """Makes a folder for each run.

    Attributes
    ----------
    files : dict
        Name in the run folder -> the file or folder to copy.
    templates : dict
        Name in the run folder -> `FileTemplate`.
    """

    def __init__(
        self,
        directory: Path,
        files: Sequence[StrPath],
        templates: Mapping[str, StrPath] | None,
        names: Sequence[str],
    ) -> None:
        self.files = _check_files(files, directory)
        self.templates = _read_templates(templates, names, self.files)

    def make(self, directory: Path, values: Mapping[str, float], record: dict[str, Any]) -> Path:
        """A new folder in `directory`, with `record`, the copies and the filled templates."""
        folder = _new_folder(directory)
        (folder / VALUES).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        for name, source in self.files.items():
            copy(source, folder / name)
        for name, template in self.templates.items():
            template.write(folder / name, values)
        return folder


def _new_folder(directory: Path) -> Path:
    # mkdir is atomic and refuses an existing name. Unlike mkdtemp it honours the umask, so that
    # colleagues can read the runs.
    while True:
        folder = directory / f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:8]}"
        directory.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder


def _check_free(argument: str, name: str, taken: Iterable[str]) -> None:
    """Refuse a name that is in use, or whose parent or child is, on any file system."""
    path = Path(name.casefold())
    for other in (STDOUT, STDERR, VALUES, *taken):
        if path.is_relative_to(other.casefold()) or path in Path(other.casefold()).parents:
            raise ValueError(
                f"{argument} has {name!r}, which clashes with {other!r} in the run folder. "
                "Rename it or leave it out."
            )


def _check_files(files: Sequence[StrPath], directory: Path) -> dict[str, Path]:
    if isinstance(files, Mapping):
        raise TypeError(f"files={files!r} must be a list of paths; the copies keep their names.")
    sources: dict[str, Path] = {}
    for file in as_tuple("files", files):
        source = Path(os.path.abspath(file))
        if not source.exists():
            raise FileNotFoundError(
                f"files has {str(file)!r}, but {source} does not exist. Correct the path."
            )
        if directory.resolve().is_relative_to(source.resolve()):
            raise ValueError(
                f"files has {str(file)!r}, which contains the run folders and would be copied "
                "into itself. Put directory outside it."
            )
        _check_free("files", source.name, sources)
        sources[source.name] = source
    return sources


def _read_templates(
    templates: Mapping[str, StrPath] | None, names: Sequence[str], files: Mapping[str, Path]
) -> dict[str, FileTemplate]:
    if templates is None:
        return {}
    if not isinstance(templates, Mapping):
        raise TypeError(
            f"templates={templates!r} must map each file name in the run folder to its template, "
            "as in {'model.inp': 'model.inp.template'}."
        )
    # A template may replace a file inside a copied folder, but not a copy itself.
    copied_files = [name for name, source in files.items() if not source.is_dir()]
    read: dict[str, FileTemplate] = {}
    for key, source in templates.items():
        # Windows rules know both separators and drive letters, so they cover POSIX too.
        target = PureWindowsPath(key)
        if target.anchor or ".." in target.parts or not target.parts:
            raise ValueError(
                f"templates has the name {str(key)!r}, which is not inside the run folder. "
                "Use a relative name without '..', such as 'model.inp'."
            )
        name = target.as_posix()
        _check_free("templates", name, [*read, *(copied_files if target.parent.parts else files)])
        label = f"templates[{str(key)!r}]={str(source)!r}"
        path = Path(source).absolute()
        if not path.is_file():
            raise FileNotFoundError(
                f"{label}, but there is no file {path}. Give the path of the template file."
            )
        read[name] = FileTemplate(path, names, label)
    return read
