"""From paths, folders, globs and URLs to the files they name, and from a file to its bytes."""

import glob
import io
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import fsspec
import pyarrow as pa

from bbmark.errors import BbmarkError, InputError

CHUNK = 2**22
_HEAD = 2**16

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_COMPRESSED_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd")
# What Spark and Hadoop leave beside their output.
_BOOKKEEPING = ("_SUCCESS", "_metadata", "_common_metadata")


class Source(NamedTuple):
    name: str  # as results and messages show it
    url: str | None  # as any machine opens it; None for a pipe
    size: int | None
    version: str  # changes when the content does

    @property
    def suffix(self) -> str:
        """That of the content, without the compression's."""
        path = PurePosixPath(self.name.partition("::")[0].lower())
        return (path.with_suffix("") if path.suffix in _COMPRESSED_SUFFIXES else path).suffix

    def open(self) -> Any:
        """A context manager that gives a binary file."""
        if self.url is None and self.name == "stdin":
            return nullcontext(sys.stdin.buffer)
        if self.url and "://" in self.url:
            return fsspec.open(self.url, expand=False)
        return Path(self.url or self.name).open("rb")


def find_sources(
    inputs: Iterable[str | os.PathLike[str]], exclude: Iterable[Path] = ()
) -> list[Source]:
    """Folders and globs are listed in order of name, without hidden files or those to `exclude`."""
    excluded = {os.path.realpath(path) for path in exclude}
    sources = []
    for name in [os.fspath(path) for path in inputs]:
        with naming(name):
            found = _remote(name) if "://" in name else _local(name)
            kept = [s for s in found if not (s.url and os.path.realpath(s.url) in excluded)]
            if not kept:
                raise InputError(
                    "the output would replace it" if found else "no such file, or no files in it"
                )
        sources += kept
    if not sources:
        raise InputError("there is no input")
    return sources


def _is_listed(relative: str) -> bool:
    parts = PurePosixPath(relative).parts
    return parts[-1] not in _BOOKKEEPING and not any(part.startswith(".") for part in parts)


def _local(name: str) -> list[Source]:
    if name == "-":
        return [Source("stdin", None, None, "")]
    sources = []
    # A file may have a glob's characters in its name.
    matches = [name] if os.path.lexists(name) else glob.glob(name, recursive=True)  # noqa: PTH207
    for match in map(Path, sorted(matches)):
        if not match.is_dir():
            sources.append(_local_file(match))
        elif "**" not in name:
            for folder, folders, files in os.walk(match, onerror=_reraise, followlinks=True):
                folders[:] = sorted(filter(_is_listed, folders))
                sources += [
                    _local_file(Path(folder, file)) for file in sorted(filter(_is_listed, files))
                ]
    return sources


def _reraise(error: OSError) -> None:
    raise error


def _local_file(path: Path) -> Source:
    status = path.stat()
    if not path.is_file():
        return Source(str(path), None, None, "")
    return Source(str(path), str(path.absolute()), status.st_size, str(status.st_mtime_ns))


def _remote(url: str) -> list[Source]:
    system, path = fsspec.core.url_to_fs(url)
    if "*" in path:
        found = system.glob(path, detail=True)
    elif not url.startswith("http") and system.isdir(path):
        found = {
            name: info
            for name, info in system.find(path, detail=True).items()
            if _is_listed(name[len(path) :])
        }
    else:
        found = {path: system.info(path)}
    _, chained, container = url.partition("::")
    sources = []
    for name, info in sorted(found.items()):
        if info["type"] == "file":
            full = url if name == path else system.unstrip_protocol(name) + chained + container
            stamps = [
                info.get(key)
                for key in ("ETag", "etag", "mtime", "LastModified", "updated", "created", "CRC")
            ]
            sources.append(
                Source(
                    without_secrets(full),
                    full,
                    info.get("size"),
                    str(next(filter(None, stamps), "")),
                )
            )
    return sources


def without_secrets(url: str) -> str:
    """A password or a signature in a URL must not reach the results."""
    scheme, separator, rest = url.partition("?")[0].partition("://")
    host, slash, path = rest.partition("/")
    return scheme + separator + host.rpartition("@")[2] + slash + path if separator else url


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Makes whatever goes wrong with one input an `InputError` that says which."""
    try:
        yield
    except (MemoryError, _Named):
        raise
    except Exception as error:  # each filesystem and reader has errors of its own
        cause = (
            str(error)
            if isinstance(error, BbmarkError)
            else f"cannot be read, or is cut short ({error})"
        )
        raise _Named(f"{without_secrets(name)}: {cause}") from error


class _Named(InputError):
    pass


class Content:
    """A source's bytes, decompressed if they start like gzip or zstd."""

    def __init__(self, source: Source, file: Any) -> None:
        self._stored = _Counting(file)
        stream: Any = io.BufferedReader(self._stored)
        magic = stream.read(4)
        compression = next(
            (name for start, name in _COMPRESSIONS.items() if magic.startswith(start)), None
        )
        if (
            not compression
            and len(magic) < 4
            and source.name.lower().endswith(_COMPRESSED_SUFFIXES)
        ):
            raise InputError("the archive is cut short")
        stream = _Prefixed(magic, stream)
        self._stream = pa.CompressedInputStream(stream, compression) if compression else stream
        self.is_seekable = not compression and source.url is not None and source.size is not None
        self.head: bytes = self._stream.read(_HEAD)

    @property
    def progress(self) -> int:
        """How many stored bytes have been read."""
        return self._stored.count

    def chunks(self) -> Iterator[bytes]:
        yield self.head
        yield from iter(lambda: self._stream.read(CHUNK), b"")

    def stream(self) -> Any:
        return _Prefixed(self.head, self._stream)


class _Counting(io.RawIOBase):
    def __init__(self, file: Any) -> None:
        self._file, self.count = file, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = int(self._file.readinto(buffer))
        self.count += count
        return count


class _Prefixed(io.RawIOBase):
    """A stream, with the bytes that were already taken from it put back."""

    def __init__(self, prefix: bytes, rest: Any) -> None:
        self._prefix, self._rest = prefix, rest

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        parts, self._prefix = [self._prefix[:size]], self._prefix[size:]
        # In chunks, because a damaged Arrow file can ask for any size at all.
        while (size := size - len(parts[-1])) > 0 and (part := self._rest.read(min(size, CHUNK))):
            parts.append(part)
        return b"".join(parts)
