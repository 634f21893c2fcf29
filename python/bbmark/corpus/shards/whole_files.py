"""Files that are one document each."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from bbmark.corpus import DOCUMENT_FORMATS
from bbmark.corpus.guesses import Guess
from bbmark.corpus.opening.content import CHUNK, Content
from bbmark.corpus.opening.encoding import MAX_DOCUMENT_BYTES
from bbmark.corpus.opening.identify import OpenedFile, format_by_name, format_of
from bbmark.corpus.opening.signatures import UnreadType
from bbmark.corpus.picking.document_table import without_surrogates
from bbmark.corpus.shards.documents.extraction import Extracted, extract
from bbmark.corpus.shards.documents.stored import Stored
from bbmark.corpus.shards.documents.table import Row, guesses_of, table_of
from bbmark.corpus.shards.options import ReadOptions
from bbmark.corpus.shards.shard import Picked, Shard
from bbmark.corpus.sources import Source, naming

FILES_AT_ONCE = 512
# Getting text out of a PDF or a page takes about so much longer than reading as much plain text.
_EFFORT_OF_MARKUP = 16
_MARKUP_IN_A_TEXT_FILE = Guess(
    "warning",
    "A file named as plain text holds HTML, and only its visible text was scored; "
    "--format text scores the markup too.",
)


class FileToRead(NamedTuple):
    """Without a format, the worker that reads it will tell. A small one is read already."""

    source: Source
    format: str | None
    content: bytes | None = None


def leading(sources: Sequence[Source], options: ReadOptions) -> list[FileToRead]:
    """The first sources, as far as they are documents that fit in one shard."""
    files, effort = [], 0
    for source in sources:
        if effort > CHUNK or not (file := _as_document(source, options)):
            break
        files.append(file)
        is_plain = (file.format or format_by_name(source)) == "text"
        effort += (source.size or 0) * (1 if is_plain else _EFFORT_OF_MARKUP)
    return files


def _as_document(source: Source, options: ReadOptions) -> FileToRead | None:
    named = options.format or format_by_name(source)
    if source.url is None or (named and named not in DOCUMENT_FORMATS):
        return None
    # A look at each remote file would wait for the network, one file at a time.
    if options.format or source.is_remote:
        return FileToRead(source, options.format) if named else None
    with naming(source.name), source.open() as file:
        content = Content(source, file)
        try:
            format = format_of(content.head, source.suffix, options.encoding)
        except UnreadType:
            return FileToRead(source, None, content.head)  # enough to refuse it by
    if format not in DOCUMENT_FORMATS:
        return None
    return FileToRead(source, format, content.head if content.is_all_in_head else None)


def shard_of_files(files: Sequence[FileToRead], options: ReadOptions) -> Shard:
    """One shard of many files."""
    return Shard(partial(_read_files, files, options), 1, files[-1].source.size or 0)


def shard_of_open_file(opened: OpenedFile, options: ReadOptions) -> Shard:
    content = opened.content.up_to(MAX_DOCUMENT_BYTES)
    rows = _rows(FileToRead(opened.source, opened.format, content), options)
    return Shard.holding(_picked(rows), opened.content.progress)


def refused(source: Source, refusal: UnreadType) -> Shard:
    row = Row(Extracted(None, str(refusal)), source.name, 1)
    return Shard.holding(_picked([row]), source.size or 0)


def _read_files(files: Sequence[FileToRead], options: ReadOptions) -> Picked:
    return _picked([row for file in files for row in _rows(file, options)])


def _content_of(file: FileToRead) -> bytes:
    if file.content is not None:
        return file.content
    with naming(file.source.name), file.source.open() as stored:
        return Content(file.source, stored).up_to(MAX_DOCUMENT_BYTES)


def _rows(file: FileToRead, options: ReadOptions) -> list[Row]:
    name = file.source.name
    first, *others = extract(Stored(_content_of(file), file.format, name), options.encoding)
    if file.format == "html" and not options.format and format_by_name(file.source) == "text":
        first = first._replace(guesses=(*first.guesses, _MARKUP_IN_A_TEXT_FILE))
    return [Row(found, name, 1) for found in (first, *others)]


def _picked(rows: list[Row]) -> Picked:
    sources = pa.array([without_surrogates(row.name or "") for row in rows])
    return Picked([table_of(rows).append_column("source", sources)], 1, guesses_of(rows))
