"""Compiling a Stan program with the user's CmdStan, against `server.cpp`."""

import hashlib
import json
import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkstemp
from typing import Any

from fire_is._inputs.optional import is_instance, require

BUILDS = ".fire_is"  # This folder, beside the program, holds its executables.
MOST_SHOWN = 3000  # A message shows so many characters of a compiler's output.
FORMATTING = (
    "--auto-format",
    "--canonicalize=includes,braces,strip-comments",
    "--max-line-length=1000000",
)
INSTALL = (
    "Install CmdStan and a compiler with `conda install -c conda-forge cmdstan` and "
    "activate that environment, or run `install_cmdstan`; or set CMDSTAN to its folder."
)


@dataclass(frozen=True)
class StanProgram:
    """A program's file, the options that stanc needs for it, and any external C++."""

    source: Path
    options: tuple[str, ...]
    header: str


@dataclass(frozen=True)
class Executable:
    """A compiled program.

    Attributes
    ----------
    info
        What `stanc --info` says of it.
    text
        Its code with the included files, as stanc formats it.
    """

    path: Path
    program: StanProgram
    info: dict[str, Any]
    text: str


def built(program: StanProgram, rewritten: str | None = None) -> Executable:
    """Return the executable for a program, or for other code in its place.

    It is compiled if need be. Its name holds a digest of all that goes into it, so any
    edit gives a new one.
    """
    cmdstan, source = _cmdstan_folder(), program.source
    with TemporaryDirectory(prefix="fire_is_") as folder:
        work = Path(folder)
        path = source if rewritten is None else work / source.name
        if rewritten is not None:
            path.write_text(rewritten)
        stanc = [str(cmdstan / "bin" / "stanc"), str(path), *program.options]
        info = json.loads(_translated([*stanc, "--info"], source))
        text = _translated([*stanc, *FORMATTING], source)
        _translated([*stanc, f"--o={work / 'program.hpp'}"], source)
        tolerance = Path(__file__).with_name("tolerance.hpp").read_text()
        server = tolerance + Path(__file__).with_name("server.cpp").read_text()
        code = tolerance + program.header + (work / "program.hpp").read_text()
        settings = [cmdstan / "makefile", cmdstan / "make" / "local"]
        toolchain = _digest(
            server,
            str(cmdstan),
            *(path.read_text() for path in settings if path.exists()),
        )
        # The folder's name occurs only in messages, so a build may move with it.
        digest = _digest(toolchain, code.replace(str(source.parent), ""))
        name = f"{source.stem}-{digest}"
        places = [source.parent / BUILDS / name, _cache_folder() / name]
        for path in places:
            if os.access(path, os.X_OK):
                return Executable(path, program, info, text)
        (work / "server.cpp").write_text(server)
        (work / "program.hpp").write_text(code)
        _make(cmdstan, work, toolchain, source)
        for path in places:
            with suppress(OSError):
                _copy_whole(work / "program", path)
                return Executable(path, program, info, text)
    raise PermissionError(
        f"The build of {source.name} cannot be kept in {places[0].parent} or in "
        f"{places[1].parent}. Copy the program to a folder in which you may write."
    )


def read_program(program: Any) -> StanProgram:
    """Describe a `CmdStanModel`, or the path of a program."""
    given: dict[str, Any] = {}
    path = program
    if is_instance(program, "cmdstanpy", "CmdStanModel"):
        if program.stan_file is None:
            raise ValueError(
                "The CmdStanModel has only an executable, and from_stan compiles the "
                "source. Pass the path of its .stan file."
            )
        given = getattr(program, "stanc_options", None) or vars(program).get(
            "_stanc_options", {}
        )
        path = program.stan_file
    is_code = isinstance(path, str) and ";" in path and "{" in path
    if is_code or not isinstance(path, str | os.PathLike):
        raise TypeError(
            "program must be a CmdStanModel or the path of a .stan file, not "
            f"{program!r:.60}. If that is the code itself, write it to a file."
        )
    source = Path(path).expanduser().resolve()
    if not source.is_file():
        raise FileNotFoundError(f"There is no Stan program at {source}.")
    paths = given.get("include-paths", [])
    paths = [*(paths.split(",") if isinstance(paths, str) else paths), source.parent]
    options = [
        f"--filename-in-msg={source.name}",
        f"--include-paths={','.join(map(str, paths))}",
    ]
    if given.get("allow-undefined"):
        options.append("--allow-undefined")
    if "name" in given:
        options.append(f"--name={given['name']}")
    return StanProgram(source, tuple(options), _user_header(program, source, options))


def _user_header(program: Any, source: Path, options: Sequence[str]) -> str:
    """Return C++ that includes the program's external functions, if it has any."""
    if "--allow-undefined" not in options:
        return ""
    default = source.with_name("user_header.hpp")
    header = Path(getattr(program, "user_header", "") or default)
    if not header.is_file():
        raise ValueError(
            f"{source.name} calls C++ of its own, and CmdStanPy does not say from "
            f"where. Copy or link its header to {default}."
        )
    return f'#include "{header}"  // {_digest(header.read_text())}\n'


def _cmdstan_folder() -> Path:
    if os.name == "nt":
        raise OSError("from_stan needs Linux or macOS. On Windows, run it under WSL.")
    try:
        return Path(require("cmdstanpy", "from_stan").cmdstan_path())
    except ValueError as error:
        raise FileNotFoundError(f"CmdStan was not found: {error} {INSTALL}") from None


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fire_is")


def _translated(stanc: list[str], source: Path) -> str:
    """Run Stan's translator, and return what it prints."""
    run = subprocess.run(stanc, capture_output=True, text=True)
    if run.returncode:
        raise ValueError(
            f"The Stan program {source} does not compile. Mend what stanc reports:\n"
            f"{run.stderr.strip()[:MOST_SHOWN]}"
        )
    return run.stdout


def _make(cmdstan: Path, work: Path, toolchain: str, source: Path) -> None:
    """Compile `program.hpp` and `server.cpp` in `work`, and link them as `program`.

    CmdStan's makefile supplies the flags and libraries. The server's object is the same
    for every program, and is kept in the user's cache.
    """
    make = shlex.split(os.environ.get("MAKE", "make"))
    compiler = shlex.split(os.environ.get("CXX", ""))
    for tool in make[:1] + compiler[:1]:
        if not shutil.which(tool):
            raise FileNotFoundError(
                f"Building a Stan program needs make and a C++ compiler, and {tool} "
                f"was not found. {INSTALL}"
            )
    kept = _cache_folder() / _digest(toolchain, *compiler)
    for path in kept.glob("server*.o"):
        shutil.copyfile(path, work / path.name)
    # A precompiled header would have Stan's own tolerance in it.
    settings = [f"CMDSTAN_MAIN={work / 'server.cpp'}", "PRECOMPILED_HEADERS=false"]
    with subprocess.Popen(
        [*make, "-s", "-j2", *settings, str(work / "program")],
        cwd=cmdstan,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        process_group=0,
    ) as process:
        try:
            output = process.communicate()[0]
        except BaseException:  # After Ctrl-C, the compilers must stop too.
            os.killpg(process.pid, signal.SIGKILL)
            raise
    if process.returncode:
        raise RuntimeError(
            f"CmdStan could not build {source.name}. Check that its C++ compiler "
            f"works, by compiling the program with CmdStanPy. {INSTALL} The build "
            f"said:\n{output.strip()[-MOST_SHOWN:]}"
        )
    for path in work.glob("server*.o"):
        with suppress(OSError):  # Without a cache, the next build only takes longer.
            _copy_whole(path, kept / path.name)


def _copy_whole(source: Path, destination: Path) -> None:
    """Copy a file so that another process never sees a part of it."""
    destination.parent.mkdir(parents=True, exist_ok=True)
    handle, partial = mkstemp(dir=destination.parent)
    os.close(handle)
    shutil.copy(source, partial)
    os.replace(partial, destination)


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]
