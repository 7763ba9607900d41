"""A campaign's directory: one checksummed JSON file per run, each replaced atomically."""

import hashlib
import json
import os
import re
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from filelock import Timeout

from ..._compat import Trace, write_trace
from .lock import MARKER_SUFFIX, exclusive
from .record import Record

FORMAT = 3
# A file is written in the oldest format that holds it, so no directory ever needs migrating.
FORMAT_1_FIELDS = (
    *("id", "point", "asked", "origin", "status", "managed", "outputs", "message", "seconds"),
    *("attempts", "round", "prediction"),
)
FORMAT_3_FIELDS = {"further", "jobs"}
MANIFEST, RUNS, TRACE, LOCK = "campaign.json", "runs", "trace.nc", "writer.lock"
# The least number of run files, without which a lost last one would leave no gap to show it. It is
# no part of the format: a directory need not have it, and older releases ignore it.
COUNT = "runs.count"


class CampaignError(RuntimeError):
    """A campaign cannot go on: its directory is busy, damaged or foreign, or its runs fail."""


class Store:
    """Keeps the manifest and the records in memory, and on disk if it has a directory."""

    _obstacle: str | None = None  # why the directory could not be locked for writing

    def __init__(self, directory: str | os.PathLike | None) -> None:
        self.directory = None if directory is None else Path(directory).expanduser().absolute()
        self.manifest: dict[str, Any] = {}
        self._records: dict[int, Record] = {}
        self._mutex = threading.RLock()
        if self.directory is not None and self.directory.is_file():
            raise ValueError(f"directory={str(directory)!r} is a file; name a folder.")

    def __getstate__(self) -> dict[str, Any]:
        with self._mutex:
            state = self.__dict__ | {"_records": dict(self._records)}
        del state["_mutex"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _mutex=threading.RLock())

    @property
    def records(self) -> list[Record]:
        with self._mutex:
            return [self._records[key] for key in sorted(self._records)]

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer, and see what earlier writers left.

        A directory that cannot be written is only read, and the first change to it is an error.
        """
        if self.directory is None:
            yield
            return
        with ExitStack() as stack:
            try:
                self.directory.mkdir(parents=True, exist_ok=True)
                stack.enter_context(exclusive(self.directory / LOCK, timeout=2))
                self._obstacle = None
            except Timeout as error:
                raise _busy(Path(error.lock_file)) from None
            except OSError as error:
                self._obstacle = error.strerror or str(error)
            self.load()
            if self._obstacle is None:
                self._raise_count(len(self._records))
            yield

    def check_writable(self) -> None:
        """For use while `writing`, before work whose result could not be kept."""
        if self._obstacle is not None:
            raise CampaignError(
                f"{self.directory} cannot be written ({self._obstacle}). Its runs and its result "
                "can be read; to add or change runs, make it writable or work in a copy of it."
            )

    def load(self) -> None:
        if self.directory is None:
            return
        with self._mutex:
            # Read before the files are listed, since a writer raises it after adding one.
            count = self._count()
            paths = [
                p for p in (self.directory / RUNS).glob("*.json") if re.fullmatch(r"\d+", p.stem)
            ]
            if paths or count or (self.directory / MANIFEST).exists():
                self.manifest = _read(self.directory / MANIFEST)
            records = {}
            for number in range(len(paths)):
                path = self._path(number)
                records[number] = _read_record(path)
                if records[number].id != number:
                    raise _damaged(path, f"it holds run {records[number].id}")
            self._check_none_lost(len(records), count)
            self._records = records

    def save_manifest(self, **entries: Any) -> None:
        manifest = self.manifest | entries
        if self.directory is not None:
            self.check_writable()
            _write(self.directory / MANIFEST, manifest, _manifest_format(manifest))
        self.manifest = manifest

    def save(self, record: Record) -> None:
        """Store a run durably. Only a revision replaces a good run, or a revised one."""
        with self._mutex:
            known = self._records.get(record.id)
            if self.directory is not None and known is not None:
                # A run that ends after an interrupt may find that a later writer has finished it.
                known = self._records[record.id] = _read_record(self._path(record.id))
            if known is not None and not _supersedes(record, known):
                return
            if self.directory is not None:
                self.check_writable()
                _write_record(self._path(record.id), record)
                self._raise_count(record.id + 1)
            self._records[record.id] = record

    def save_jobs(self, record: Record) -> None:
        """Store what became of a run's jobs, even if the run itself is settled."""
        with self._mutex:
            self.check_writable()
            self._records[record.id] = replace(self._records[record.id], jobs=record.jobs)
            _write_record(self._path(record.id), self._records[record.id])

    def save_trace(self, idata: Trace) -> None:
        if self.directory is not None:
            self.check_writable()
            _replace(self.directory / TRACE, lambda path: write_trace(idata, path))

    def _check_none_lost(self, found: int, count: int | None) -> None:
        assert self.directory is not None
        if count is not None and found < count:
            raise CampaignError(
                f"{self.directory} had {count} runs and has only {found}: the files from "
                f"{self._path(found)} on are missing. Restore them from a backup. To go on "
                f"without them, and make those runs again, delete {self.directory / COUNT}."
            )
        if count is None and not found and _has_begun(self.directory, self.manifest):
            warnings.warn(
                f"The campaign in {self.directory} had begun, but its run files are missing. "
                f"Restore {self.directory / RUNS} from a backup, or every run is made again.",
                stacklevel=2,
            )

    def _count(self) -> int | None:
        assert self.directory is not None
        try:
            return int((self.directory / COUNT).read_bytes())
        except (OSError, ValueError):
            return None

    def _raise_count(self, count: int) -> None:
        """It needs no sync: a write that is lost, or cut short, leaves a smaller number or none."""
        assert self.directory is not None
        stored = self._count()
        if stored is None or stored < count:
            with suppress(OSError):
                (self.directory / COUNT).write_text(f"{count}\n", encoding="utf-8")

    def _path(self, number: int) -> Path:
        assert self.directory is not None
        return self.directory / RUNS / f"{number:06d}.json"


def _has_begun(directory: Path, manifest: dict[str, Any]) -> bool:
    """Whether there is a trace, or a first design, which is fixed with the first run."""
    designs = [part.get("initial") for part in (manifest, *manifest.get("experiments", ()))]
    return any(design is not None for design in designs) or (directory / TRACE).exists()


def _busy(lock: Path) -> CampaignError:
    if lock.suffix == MARKER_SUFFIX:
        return CampaignError(
            f"Another campaign is writing to {lock.parent}, or was killed while it did: this file "
            "system has no flock, so a lock can outlive its process. If no campaign is running "
            f"there, delete {lock}."
        )
    return CampaignError(
        f"Another campaign is writing to {lock.parent}; wait for it to end, or use another "
        "directory."
    )


def _supersedes(record: Record, known: Record) -> bool:
    newer = len(record.revisions) - len(known.revisions)
    return newer > 0 or (newer == 0 and known.status != "done")


def _write_record(path: Path, record: Record) -> None:
    blank = asdict(Record(record.id, record.point, record.asked, record.origin))
    data = {k: v for k, v in vars(record).items() if k in FORMAT_1_FIELDS or v != blank[k]}
    _write(path, data, _record_format(data))


def _record_format(data: dict[str, Any]) -> int:
    if any(FORMAT_3_FIELDS & set(state) for state in (data, *data.get("revisions", ()))):
        return 3
    return 1 if len(data) == len(FORMAT_1_FIELDS) else 2


def _manifest_format(manifest: dict[str, Any]) -> int:
    if "kind" in manifest:
        return 3
    return 2 if "experiments" in manifest else 1


def _read_record(path: Path) -> Record:
    data = _read(path)
    if unknown := set(data) - {field.name for field in fields(Record)}:
        raise CampaignError(
            f"{path} has the fields {sorted(unknown)}, which this release does not know; upgrade "
            "pymc_inverse."
        )
    return Record(**data)


def _checksum(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, allow_nan=False).encode()).hexdigest()


def _write(path: Path, data: dict[str, Any], version: int) -> None:
    text = json.dumps({"format": version, "sha256": _checksum(data), "data": data}, indent=1)
    _replace(path, lambda temporary: temporary.write_text(text + "\n", encoding="utf-8"))


def _replace(path: Path, write: Callable[[Path], Any]) -> None:
    """Leave either the old file or the whole new one, even if the machine or disk gives out."""
    path.parent.mkdir(exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        write(temporary)
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    # Windows and some network file systems cannot sync a directory.
    for directory in (path.parent, path.parent.parent):
        with suppress(OSError):
            descriptor = os.open(directory, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > FORMAT:
            raise CampaignError(
                f"{path} has format {content['format']} and this release reads up to {FORMAT}; "
                "upgrade pymc_inverse."
            )
        if content["sha256"] != _checksum(content["data"]):
            raise _damaged(path, "its checksum does not match")
    except FileNotFoundError:
        raise _damaged(path, "it is missing") from None
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path, f"it cannot be read: {error}") from None
    return content["data"]


def _damaged(path: Path, why: str) -> CampaignError:
    return CampaignError(
        f"{path} is damaged ({why}). Restore it from a backup, or tell the points and outputs in "
        "the other run files, which are plain JSON, to a campaign in a new directory."
    )
