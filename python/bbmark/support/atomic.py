"""Writes that either finish or leave the old file as it was."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar

_Part = TypeVar("_Part")
_WRITE_BACK_BYTES = 2**24


def temporary_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.writing")


@contextmanager
def creating(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A new file, which is removed again if the block fails. Raises `FileExistsError`."""
    file = open(path, "x+b", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        path.unlink(missing_ok=True)
        raise


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not an ordinary file, so it cannot be replaced")
    temporary = temporary_path(path)
    temporary.unlink(missing_ok=True)  # left by a process that was killed
    with creating(temporary, mode) as file:
        yield file
    temporary.replace(path)


def with_write_back(parts: Iterable[_Part], file: IO[bytes]) -> Iterator[_Part]:
    """Between parts, sends what the file has so far on its way to the disk.

    The system would hold it all in memory, and then make `creating` wait for it at the end.
    """
    sent = 0
    for part in parts:
        yield part
        if hasattr(os, "posix_fadvise") and file.tell() >= sent + _WRITE_BACK_BYTES:
            sent = file.tell()
            with suppress(OSError):  # it is only advice
                os.posix_fadvise(file.fileno(), 0, sent, os.POSIX_FADV_DONTNEED)
