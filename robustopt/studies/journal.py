"""The study file: JSON Lines, with a header and then a line per finished row.

A line counts once its newline is written, so a process killed at any byte leaves a file that
resumes. docs/studies.md describes the format.
"""

import json
import math
import os
import sys
import warnings
from pathlib import Path
from typing import Any, BinaryIO, Self

from robustopt.core.errors import InputError, RobustOptWarning

FORMAT = "robustopt-study"
VERSION = 1
_ROW_START = b'{"task": '

Row = dict[str, Any]


class Journal:
    """An open study file, locked against other writers.

    Attributes
    ----------
    header : dict
        That of the file, which holds the seed of the first run.
    rows : dict
        The rows that the file held when opened, by task number.
    """

    def __init__(self, file: Any, header: dict[str, Any]) -> None:
        self._path = as_path(file)
        self.header = {"format": FORMAT, "version": VERSION, **header}
        self.rows: dict[int, Row] = {}
        try:
            self._stream = self._path.open("a+b")
        except OSError as error:
            raise InputError(f"Cannot write the study file {self._path}: {error}.") from None
        try:
            _lock(self._stream, self._path)
            self._resume()
        except BaseException:
            self._stream.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._stream:
            self._stream.flush()
            os.fsync(self._stream.fileno())

    def append(self, task: int, row: Row) -> None:
        """Write a row, and hand it to the operating system."""
        fields = (f"{json.dumps(name)}: {_encode(value)}" for name, value in row.items())
        self._write(b"%s%d, %s}" % (_ROW_START, task, ", ".join(fields).encode()))

    def _write(self, line: bytes) -> None:
        self._stream.write(line + b"\n")
        self._stream.flush()

    def _resume(self) -> None:
        """Take over what the file holds. Nothing is changed until all of it has been checked."""
        self._stream.seek(0)
        content = self._stream.read()
        line = json.dumps(self.header).encode()
        # The seed may be drawn afresh, so a header that was cut short is known by what precedes it.
        if b"\n" not in content and _could_start(content, line[: line.rindex(b'"seed": ')]):
            self._stream.truncate(0)
            self._write(line)
            return
        header, self.rows = parse(content, self._path)
        _check_same_study(header, json.loads(line), self._path)
        self.header = header
        if not content.endswith(b"\n"):
            self._stream.truncate(content.rindex(b"\n") + 1)


def as_path(file: Any) -> Path:
    """Return the path that the user gave as ``file``."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file must be a path, not {file!r:.60}.")
    return Path(file).expanduser()


def parse(content: bytes, path: Path) -> tuple[dict[str, Any], dict[int, Row]]:
    """The header and the complete rows of a study file."""
    *lines, rest = content.split(b"\n")
    header = _decode(lines[0]) if lines else {}
    if header.get("format") != FORMAT:
        raise InputError(f"{path} is not a file of this study. It is unchanged: name another file.")
    if header.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {header.get('version')}, and this robustopt reads "
            f"version {VERSION}. Upgrade robustopt, or name another file."
        )
    shape = {"study": dict, "tasks": int, "keys": dict, "seed": int, "libraries": dict}
    if not all(isinstance(header.get(name), kind) for name, kind in shape.items()):
        raise InputError(f"The header of {path} is damaged: name another file.")
    rows: dict[int, Row] = {}
    for number, line in enumerate(lines[1:], start=2):
        if line.strip():
            row = _decode(line)
            task = row.pop("task", None)
            if task not in range(header["tasks"]) or not {*header["keys"], "error"} <= set(row):
                raise _damaged(path, number)
            rows.setdefault(task, row)
    if not _could_start(rest, _ROW_START):
        raise _damaged(path, len(lines) + 1)
    return header, rows


def _damaged(path: Path, line: int) -> InputError:
    return InputError(
        f"Line {line} of {path} is not a row of the study. Delete that line, and whatever is "
        "missing will be computed again."
    )


def _could_start(fragment: bytes, start: bytes) -> bool:
    """Whether a fragment is what a cut leaves of a line with this start. Power cuts add zeros."""
    fragment = fragment.rstrip(b"\0")
    return fragment.startswith(start) or start.startswith(fragment)


def _decode(line: bytes) -> dict[str, Any]:
    try:
        decoded = json.loads(line)
    except ValueError:
        return {}
    return decoded if isinstance(decoded, dict) else {}


def _encode(value: Any) -> str:
    """Standard JSON, which has no word for infinity: a number too large to hold reads as it."""
    if isinstance(value, float) and math.isinf(value):
        return "1e999" if value > 0 else "-1e999"
    return json.dumps(value, default=str)


def _check_same_study(found: dict[str, Any], wanted: dict[str, Any], path: Path) -> None:
    theirs, ours = found["study"], wanted["study"]
    differences = [name for name in {**ours, **theirs} if theirs.get(name) != ours.get(name)]
    if differences:
        hint = ""
        if set(differences) <= {"code", "tag"}:
            hint = (
                " The code includes the variables that it reads and the version of Python. If "
                "those change between runs but the results do not, start the study with tag=."
            )
        raise InputError(
            f"{path} belongs to a different study, and is unchanged. What differs: "
            f"{', '.join(differences)}. Name another file, or delete this one.{hint}"
        )
    changes = [
        f"{name} {version} (now {wanted['libraries'][name]})"
        for name, version in found["libraries"].items()
        if wanted["libraries"].get(name, version) != version
    ]
    if changes:
        message = f"{path} was begun with {', '.join(changes)}. Its rows are kept."
        warnings.warn(message, RobustOptWarning, stacklevel=6)


def _lock(stream: BinaryIO, path: Path) -> None:
    """Keep out a second writer. The lock ends with the process, however that ends."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"A running study is writing {path}. Wait for it, or look at its rows with "
                "robustopt.studies.read."
            ) from None
        except OSError:
            return  # some cluster file systems have no locks
