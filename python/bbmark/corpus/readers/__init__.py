"""Cuts each input into shards, by its format."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from bbmark.corpus import FORMATS
from bbmark.corpus.encoding import sniff_encoding, transcode
from bbmark.corpus.fields import Wanted
from bbmark.corpus.readers import arrow, delimited, json_lines, json_values, text
from bbmark.corpus.rows import Shard
from bbmark.corpus.sources import CHUNK, Content, Source, naming
from bbmark.errors import InputError

_BY_SUFFIX = {f".{name}": name for name in FORMATS} | {
    ".ndjson": "jsonl",
    ".txt": "text",
    ".md": "text",
    ".rst": "text",
    ".tab": "tsv",
    ".pq": "parquet",
    ".feather": "arrow",
}
_BY_MAGIC = {b"PAR1": "parquet", b"ARROW1": "arrow", b"\xff\xff\xff\xff": "arrow"}
_TEXT_FILES_AT_ONCE = 512


class Reading(NamedTuple):
    wanted: Wanted
    format: str | None = None
    encoding: str | None = None


class Cursor(NamedTuple):
    """How far reading has come: in which source, past how many positions and stored bytes."""

    source: int = 0
    position: int = 0
    progress: int = 0


def shards_of(
    sources: Sequence[Source], reading: Reading, start: Cursor
) -> Iterator[tuple[int, Shard]]:
    """Each shard from the start's source on, with the index of the last source it covers."""
    index = start.source
    while index < len(sources):
        is_begun = index == start.source and start.position > 0
        files = sources[index : index + (1 if is_begun else _TEXT_FILES_AT_ONCE)]
        if count := _leading_text_files(files, reading):
            yield (
                index + count - 1,
                Shard(
                    partial(text.read_files, files[:count], reading.encoding),
                    1,
                    files[count - 1].size or 0,
                ),
            )
        else:
            source, offset = sources[index], start.progress if is_begun else 0
            with naming(source.name), source.open() as file:
                for shard in _shards(source, Content(source, file), reading, offset):
                    yield index, shard
        index += count or 1


def _leading_text_files(sources: Sequence[Source], reading: Reading) -> int:
    size = 0
    for count, source in enumerate(sources):
        is_text = (reading.format or _BY_SUFFIX.get(source.suffix)) == "text"
        if not is_text or source.url is None or size > CHUNK:
            return count
        size += source.size or 0
    return len(sources)


def _shards(source: Source, content: Content, reading: Reading, offset: int) -> Iterator[Shard]:
    by_magic = next(
        (name for magic, name in _BY_MAGIC.items() if content.head.startswith(magic)), None
    )
    kind = reading.format or by_magic or _BY_SUFFIX.get(source.suffix)
    if kind == "parquet":
        return arrow.parquet_shards(source, content, reading.wanted)
    if kind == "arrow":
        return arrow.ipc_shards(content, reading.wanted)

    encoding, mark = sniff_encoding(content.head, reading.encoding)
    opening = content.head[mark:].decode(encoding, "ignore").lstrip()
    if kind is None:
        is_json = json_values.starts_like_json(opening)
        kind = "json" if is_json else "csv" if source.url is None else "text"
    if kind == "text":
        return text.shards(source, content, reading.encoding)
    if kind in ("csv", "tsv") and content.head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a spreadsheet or an archive; save it as CSV")

    chunks = content.chunks()
    chunks = transcode(chain([next(chunks)[mark:]], chunks), encoding)
    has_bare_returns = "\r" in opening.rstrip("\r") and "\n" not in opening
    if has_bare_returns:
        chunks = (chunk.replace(b"\r", b"\n") for chunk in chunks)
    if kind in ("csv", "tsv"):
        return delimited.shards(chunks, content, reading.wanted, prefer_tabs=kind == "tsv")
    if json_values.spans_lines(opening):
        return json_lines.stream_shards(
            json_values.as_lines(chunks, opening), content, reading.wanted
        )
    if content.is_seekable and encoding == "utf-8" and not has_bare_returns:
        return json_lines.range_shards(source, chunks, reading.wanted, max(offset, mark), mark)
    return json_lines.stream_shards(chunks, content, reading.wanted)
