"""The documents of any input, one by one, for commands that need them and not their scores."""

from collections.abc import Iterable, Iterator
from typing import Any

from bbmark.corpus.readers import Cursor, Reading, shards_of
from bbmark.corpus.rows import checked_documents
from bbmark.corpus.sources import find_sources, naming
from bbmark.errors import InputError


def documents_in(inputs: Iterable[str], reading: Reading) -> Iterator[Any]:
    """A broken row is an error here, since there is no result row to report it in."""
    sources, wanted = find_sources(inputs), reading.wanted
    for index, shard in shards_of(sources, reading, Cursor()):
        with naming(sources[index].name):
            for rows in shard.read()[0]:
                documents, errors = checked_documents(
                    rows, takes_text=wanted.takes_text, takes_ids=wanted.takes_ids
                )
                if len(broken := errors.drop_null()):
                    raise InputError(
                        f"a row is broken, and `bbmark scan` will say which: {broken[0]}"
                    )
                yield from documents.to_pylist()
