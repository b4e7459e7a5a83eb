"""Running a compiled Stan program in processes of its own, and talking to them.

A crash in Stan then cannot take Python with it, nor can their C++ runtimes clash.
`server.cpp` is the other end, and describes the messages.
"""

import os
import struct
import subprocess
import weakref
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

REQUEST, REPLY = struct.Struct("=qqq"), struct.Struct("=qq")
MOST_SHOWN = 1000  # A message shows so many bytes of what a crashed process printed.


class Operation(IntEnum):
    LOAD = 0
    DENSITY = 1
    GRADIENT = 2
    CONSTRAIN = 3
    UNCONSTRAIN = 4
    EXPLAIN = 5


class StanError(ValueError):
    """A Stan program failed in a way that would stop Stan's own sampler."""


@dataclass(frozen=True)
class StanData:
    """The text of the data, JSON for the entries that a case replaces, and the seed of
    any random numbers in the transformed data.
    """

    given: bytes
    changed: bytes = b"{}"
    seed: int = 0


class StanServer:
    """Answers requests to one executable, on any data.

    Each thread that asks while the others are busy gets a further process. They all end
    when this object is dropped, or when Python ends.
    """

    def __init__(self, executable: Path) -> None:
        self._executable = executable
        self._idle: dict[int, list[_Process]] = {}  # A fork must not use its parent's.

    def __reduce__(self) -> tuple[Any, ...]:
        return _server_of_worker, (self._executable,)

    def ask(
        self, data: StanData, operation: Operation, request: bytes = b"", seed: int = 0
    ) -> bytes:
        """Return the reply to one request, having loaded the data if they are new."""
        idle = self._idle.setdefault(os.getpid(), [])
        process = None
        with suppress(IndexError):
            process = idle.pop()
        if process is None or not process.is_alive:  # Ctrl-C ends an idle one too.
            process = _Process(self._executable)
        try:
            if process.data != data:
                process.load(data)
            if operation is Operation.LOAD:
                reply = process.names
            else:
                reply = process.exchange(operation, request, seed)
        except BaseException:  # A reply may be half read, which spoils the pipe.
            process.stop()
            raise
        idle.append(process)
        return reply


@lru_cache(maxsize=1)
def _server_of_worker(executable: Path) -> StanServer:
    """Return the server that a pool's worker keeps from one batch to the next."""
    return StanServer(executable)


class _Process:
    def __init__(self, executable: Path) -> None:
        self._executable = executable
        self.data: StanData | None = None
        self.names = b""
        self._printed = TemporaryFile()  # noqa: SIM115
        self._popen = subprocess.Popen(
            [executable],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._printed,
        )
        self.stop = weakref.finalize(
            self, _stop, self._popen, self._printed, os.getpid()
        )

    @property
    def is_alive(self) -> bool:
        return self._popen.poll() is None

    def load(self, data: StanData) -> None:
        request = data.changed + b"\0" + data.given
        self.names = self.exchange(Operation.LOAD, request, data.seed)
        self.data = data

    def exchange(self, operation: Operation, request: bytes, seed: int) -> bytes:
        requests, replies = self._popen.stdin, self._popen.stdout
        assert requests is not None
        assert replies is not None
        with suppress(BrokenPipeError):  # The missing reply then tells of the crash.
            requests.write(REQUEST.pack(operation, seed, len(request)) + request)
            requests.flush()
        if len(header := replies.read(REPLY.size)) == REPLY.size:
            has_failed, size = REPLY.unpack(header)
            reply = replies.read(size)
            if has_failed:
                raise StanError(reply.decode(errors="replace").strip())
            if len(reply) == size:
                return reply
        code = self._popen.wait()
        self._printed.seek(0)
        printed = self._printed.read()[-MOST_SHOWN:].decode(errors="replace").strip()
        raise ChildProcessError(
            f"The Stan program's process ended with code {code}. It may have run out "
            "of memory, or CmdStan's libraries may have moved: then delete "
            f"{self._executable}, to have it built again. {printed}"
        )


def _stop(popen: "subprocess.Popen[bytes]", printed: IO[bytes], owner: int) -> None:
    if os.getpid() == owner:
        popen.kill()
        with printed, suppress(BrokenPipeError), popen:
            pass  # Leaving the block closes the pipes, and waits for the process.
