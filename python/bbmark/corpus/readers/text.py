"""Text files: one document each."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from bbmark.corpus.encoding import MAX_DOCUMENT_BYTES, decode_document
from bbmark.corpus.rows import Shard, held, make_rows, storable
from bbmark.corpus.sources import Content, Source, naming
from bbmark.errors import InputError


def read_files(sources: Sequence[Source], encoding: str | None) -> tuple[list[pa.Table], int]:
    results = []
    for source in sources:
        with naming(source.name), source.open() as file:
            results.append(_read(Content(source, file), encoding))
    return [_rows(sources, results)], 1


def shards(source: Source, content: Content, encoding: str | None) -> Iterator[Shard]:
    yield Shard(
        partial(held, [_rows([source], [_read(content, encoding)])], 1), 1, content.progress
    )


def _read(content: Content, encoding: str | None) -> tuple[str | None, str | None]:
    """The text, or what is wrong with it."""
    stored = bytearray()
    for chunk in content.chunks():
        stored += chunk
        if len(stored) > MAX_DOCUMENT_BYTES:
            break
    try:
        return decode_document(bytes(stored), encoding), None
    except InputError as error:
        return None, str(error)


def _rows(sources: Sequence[Source], results: list[tuple[str | None, str | None]]) -> pa.Table:
    texts, errors = zip(*results, strict=True)
    names = pa.array([storable(source.name) for source in sources])
    rows = make_rows(
        pa.array(texts, pa.large_string()), np.ones(len(texts), np.int64), names, errors=errors
    )
    return rows.append_column("source", names)
