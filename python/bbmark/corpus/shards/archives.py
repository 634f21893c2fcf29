"""Web archives and mailboxes: many documents in one stream. Workers get the text out of them."""

from collections.abc import Iterator
from functools import partial

from bbmark.corpus.opening.content import CHUNK
from bbmark.corpus.opening.identify import OpenedFile
from bbmark.corpus.shards.documents.extraction import extract
from bbmark.corpus.shards.documents.mail import messages_in
from bbmark.corpus.shards.documents.stored import Stored
from bbmark.corpus.shards.documents.table import Row, guesses_of, table_of
from bbmark.corpus.shards.documents.warc import pages_in
from bbmark.corpus.shards.options import ReadOptions
from bbmark.corpus.shards.shard import Picked, Shard

_RECORDS_AT_ONCE = 1024
# Markup takes far longer to parse than JSON, and an interruption waits for the shards under way.
_BYTES_AT_ONCE = CHUNK // 8


def shards(opened: OpenedFile, options: ReadOptions) -> Iterator[Shard]:
    content = opened.content
    records = (
        pages_in(content.stream()) if opened.format == "warc" else messages_in(content.chunks())
    )
    for batch in _batches(records):
        yield Shard(partial(_read, batch, options.encoding), len(batch), content.progress)


def _batches(records: Iterator[Stored]) -> Iterator[list[Stored]]:
    batch, size = [], 0
    for record in records:
        batch.append(record)
        size += len(record.content)
        if size >= _BYTES_AT_ONCE or len(batch) == _RECORDS_AT_ONCE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _read(records: list[Stored], encoding: str | None) -> Picked:
    rows = [
        Row(found, record.name, position)
        for position, record in enumerate(records, 1)
        for found in extract(record, encoding)
    ]
    guesses = tuple(guess for guess in guesses_of(rows) if guess.topic != "format")
    return Picked([table_of(rows)], len(records), guesses)
