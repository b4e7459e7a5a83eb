"""A file of evaluations and states that only grows. docs/saving.md has the format.

A change to the records needs a new version and a migration; the files in
tests/correct/checkpoints must go on opening.
"""

import hashlib
import json
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from time import monotonic
from typing import Any, BinaryIO
from weakref import WeakSet

import numpy as np

from fire_is._inputs import Draws
from fire_is._numerics.arrays import Array
from fire_is._target.returns import Returns, gather
from fire_is._target.stored_arrays import ArrayReader, ArrayWriter

_LOCKED_FILES: WeakSet[BinaryIO] = WeakSet()


def _let_go_of_locks() -> None:
    """Detach a process that has just been forked from its parent's checkpoints.

    A lock lasts while any process has the file open, and the workers of a pool outlive
    a run that is killed.
    """
    for file in _LOCKED_FILES:
        if not file.closed:
            with open(os.devnull, "wb") as nothing:
                os.dup2(nothing.fileno(), file.fileno(), inheritable=False)


if sys.platform != "win32":
    import fcntl

    os.register_at_fork(after_in_child=_let_go_of_locks)

FORMAT_VERSION = 3
SIGNATURE = b"fire_is checkpoint, format "
LONGEST_VERSION = 10  # bytes read after the signature: another file may be one line
SECONDS_BETWEEN_SYNCS = 5.0  # only a power cut loses what is unsynced; a kill does not
START_AFRESH = "Name another file, or delete this one to start afresh."


@dataclass(frozen=True)
class RunSettings:
    """All that decides the points, beside the draws, the bounds and the target."""

    seed: int
    max_evaluations: int | None
    precision: float | None = None


class Checkpoint:
    """The file at `path`, of a run from these `source` draws within these `bounds`.

    `role` is the argument whose values it holds: "log_target" or "log_factor".
    Opening one locks it, and adds nothing to it. `start` does, and then the others.

    Attributes
    ----------
    points, returns : list
        Every stored evaluation, one point at a time.
    states : dict
        Each run's records of its states. The latest run comes last.
    """

    def __init__(self, path: Any, source: Draws, bounds: Array, role: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = Path(path).expanduser()
        if self.path.is_dir():
            raise IsADirectoryError(
                f"The checkpoint {self.path} is a folder. Name a file."
            )
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The folder of the checkpoint {self.path} does not exist. Make it "
                "first."
            )
        self.states: dict[RunSettings, list[dict[str, Any]]] = {}
        self.points: list[Array] = []
        self.returns: list[Returns] = []  # of one point each
        self._subject = {"draws": _digest(source), "bounds": bounds.tolist()}
        self._role = role
        self._places: dict[bytes, int] = {}  # of the points, by their bytes
        self._synced = monotonic()
        self._file = self.path.open("a+b")
        try:
            self._lock()
            reader = ArrayReader()
            self._read(reader)
        except BaseException:
            self.close()
            raise
        self._size = self._file.seek(0, os.SEEK_END)
        self._writer = ArrayWriter(reader.next_row)

    def start(self, run: RunSettings) -> None:
        signature = b"%s%d\n" % (SIGNATURE, FORMAT_VERSION)
        # A file that was killed in its first line gets the rest of it. Later, a newline
        # closes off a torn record.
        self._write(signature[self._size :] or b"\n")
        self._append({"run": asdict(run), **self._subject, "role": self._role})

    def evaluations(self, indices: list[int]) -> tuple[Array, Returns]:
        """Some of the stored points, and the returns there."""
        parts = [(np.array([k]), self.returns[i]) for k, i in enumerate(indices)]
        return np.array([self.points[i] for i in indices]), gather(parts, len(indices))

    def recall(
        self, points: Array, needs_gradients: bool = False
    ) -> list[tuple[Array, Returns]]:
        """Those places among (n, d) points that are stored, each with its returns."""
        if not self._places:
            return []
        found = (self._places.get(point.tobytes()) for point in points)
        return [
            (np.array([place]), self.returns[index])
            for place, index in enumerate(found)
            if index is not None
            and not (needs_gradients and self.returns[index].gradients is None)
        ]

    def add_state(self, record: dict[str, Any]) -> None:
        self._append({"state": self._writer.state(record)})

    def add(self, points: Array, returns: Returns) -> None:
        """Store what the target returned at (n, d) points."""
        record: dict[str, Any] = {
            "values": returns.values.tolist(),
            "blobs": None if returns.blobs is None else returns.blobs.tolist(),
        }
        if returns.gradients is None:
            record["points"] = points.tolist()
        else:
            record["points"] = self._writer.numbered(points)
            record["gradients"] = self._writer.numbered(returns.gradients)
        self._append(record)

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())
            if sys.platform != "win32":
                # A process that compiled code forked would otherwise keep the lock.
                with suppress(OSError):
                    fcntl.flock(self._file, fcntl.LOCK_UN)

    def _lock(self) -> None:
        """Where there are no locks, as on some network disks, `_write` guards alone."""
        if sys.platform != "win32":
            _LOCKED_FILES.add(self._file)
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise self._in_use() from None
            except OSError:
                return

    def _in_use(self) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is in use by another run. Wait for that to "
            "end, or give each run a file of its own."
        )

    def _append(self, record: dict[str, Any]) -> None:
        text = json.dumps(record, separators=(",", ":")).encode()
        self._write(b"%08x %s\n" % (zlib.crc32(text), text))

    def _write(self, data: bytes) -> None:
        if os.fstat(self._file.fileno()).st_size != self._size:
            raise self._in_use()
        self._size += self._file.write(data)
        self._file.flush()
        if monotonic() - self._synced > SECONDS_BETWEEN_SYNCS:
            os.fsync(self._file.fileno())
            self._synced = monotonic()

    def _read(self, reader: ArrayReader) -> None:
        states: list[dict[str, Any]] = []
        for record in _records(self._file, self.path, reader):
            if "run" in record:
                self._check_subject(record)
                saved = record["run"]
                run = RunSettings(
                    saved["seed"], saved["max_evaluations"], saved.get("precision")
                )
                states = self.states[run] = self.states.pop(run, [])
            elif "state" in record:
                states.append(record["state"])
            else:
                self._read_evaluations(record)
        self._places = {x.tobytes(): place for place, x in enumerate(self.points)}
        if self.points and not self.states:
            raise ValueError(
                f"The checkpoint {self.path} is damaged: it does not say what it is "
                f"of. {START_AFRESH}"
            )

    def _read_evaluations(self, record: dict[str, Any]) -> None:
        self.points.extend(np.array(record["points"], np.float64))
        for index, value in enumerate(record["values"]):
            blobs, gradients = (
                None
                if record.get(key) is None
                else np.array([record[key][index]], float)
                for key in ("blobs", "gradients")
            )
            self.returns.append(Returns(np.array([value]), blobs, gradients=gradients))

    def _check_subject(self, record: dict[str, Any]) -> None:
        # Files from the first release do not record the role.
        if (role := record.get("role", self._role)) != self._role:
            raise ValueError(
                f"The checkpoint {self.path} was made with {role}, and this call gives "
                f"{self._role}, which is another target. {START_AFRESH}"
            )
        for part, own in self._subject.items():
            if record[part] != own:
                raise ValueError(
                    f"The checkpoint {self.path} was made with other {part}. "
                    f"{START_AFRESH}"
                )


def _records(
    file: BinaryIO, path: Path, reader: ArrayReader
) -> Iterator[dict[str, Any]]:
    """Yield the records that are whole. Any other's evaluations are made again."""
    file.seek(0)
    first = file.readline(len(SIGNATURE) + LONGEST_VERSION)
    if SIGNATURE.startswith(first):
        return  # empty, or killed in its first line
    version = first.removeprefix(SIGNATURE).strip()
    if not first.startswith(SIGNATURE) or not version.isdigit():
        raise ValueError(
            f"{path} exists and is not a checkpoint of fire_is.correct. Name another "
            "file."
        )
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint {path} has format version {int(version)}, and this "
            f"release reads up to {FORMAT_VERSION}. Upgrade it."
        )
    for line in file:
        checksum, _, text = line.rstrip().partition(b" ")
        if text and checksum == b"%08x" % zlib.crc32(text):
            try:
                record = json.loads(text, object_hook=reader)
            except KeyError:  # This state refers to a damaged record.
                continue
            yield record


def _digest(draws: Draws) -> str:
    digest = hashlib.sha256(b"%d %d" % draws.values.shape)
    if draws.provenance.get("is_start"):
        # A start does not change the answer, and compiled code may round it otherwise.
        return digest.hexdigest()
    for array in (draws.values, draws.weights):
        if array is not None:
            digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()
