"""N-grams that are common in unmarked documents, and so are no evidence about any one of them."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bbmark.atomic import replacing
from bbmark.backend import choose_backend
from bbmark.backend.protocol import MarkScorer, Transform
from bbmark.detect.positions import first_of_each
from bbmark.errors import InputError, probability, whole_number
from bbmark.keyfile import PathLike
from bbmark.ragged import Ids, Ints, Ragged
from bbmark.scheme import MAX_NGRAM, Scheme
from bbmark.scoring import names_of

_FORMAT = "bbmark-background"
_VERSION = 1
_MAX_NGRAMS = 2**24
_DOCUMENTS_AT_ONCE = 256
_IDS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Background:
    """Under one key, n-grams that many documents share move all their scores together, so that
    an unlucky key flags too many. A detector with a background leaves those n-grams out.

    It depends on the unit and `ngram`, not on the keys. It holds fragments of the documents it
    was fitted on, as ids.
    """

    documents: int
    _ngram: int
    _unit: list[str | None] = field(repr=False)
    _ngrams: Ragged = field(repr=False)

    @classmethod
    def fit(
        cls,
        scheme: Scheme,
        documents: Iterable[Any],
        *,
        min_share: float = 0.0002,
        max_ngrams: int = 2**20,
    ) -> Self:
        """Learns from unmarked documents like those to be tested; a few thousand do best.

        An n-gram is left out if it is in two or more of them, and in `min_share` of all.
        Memory is bounded by `max_ngrams`, however many documents there are.
        """
        if isinstance(documents, str) or not isinstance(documents, Iterable):
            raise InputError(f"a list of documents is needed, not {type(documents).__name__}")
        probability("min_share", min_share)
        whole_number("max_ngrams", max_ngrams, high=_MAX_NGRAMS)
        backend, count = choose_backend(), 0
        namer = backend.mark([0], scheme.ngram, Transform("uniform"))
        kept, pending = _Tally.of(Ragged.of_rows([]), namer, scheme.ngram), list[_Tally]()
        for batch in _batches(documents):
            ids = scheme._unit.ids(batch, backend)
            count += ids.size
            for piece in ids.pieces(_IDS_AT_ONCE):
                pending.append(_Tally.of(piece, namer, scheme.ngram))
                if sum(len(tally.names) for tally in pending) > max_ngrams // 2:
                    kept, pending = kept.merged(pending, max_ngrams), []
        if count < 2:
            raise InputError("a background needs at least two documents")
        kept = kept.merged(pending, max_ngrams)
        common = kept.seen >= max(2, math.ceil(min_share * count))
        lengths = kept.lengths[common]
        is_used = np.arange(scheme.ngram) >= scheme.ngram - lengths[:, None]
        ngrams = Ragged.of_lengths(kept.ids[common][is_used], lengths)
        return cls(count, scheme.ngram, list(scheme._unit.identity), ngrams)

    def __len__(self) -> int:
        return self._ngrams.size

    def save(self, path: PathLike) -> None:
        header = {
            "format": _FORMAT,
            "version": _VERSION,
            "documents": self.documents,
            "ngram": self._ngram,
            "unit": self._unit,
            "ngrams": len(self),
            "sha256": self._digest(),
        }
        with replacing(Path(path)) as file:
            file.write(json.dumps(header).encode() + b"\n" + self._body())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        with Path(path).open("rb") as file:
            try:
                return cls._read(json.loads(file.readline(4096)), file)
            except InputError as error:
                problem = str(error)
            except (ValueError, KeyError, TypeError, RecursionError):
                problem = "it is not a background file; `bbmark background` makes one"
        raise InputError(f"cannot use the background {path}: {problem}")

    @classmethod
    def _read(cls, header: dict[str, Any], file: Any) -> Self:
        if header["format"] != _FORMAT:
            raise KeyError("format")
        if header["version"] != _VERSION:
            raise InputError(f"its version is not {_VERSION}; a newer bbmark may read it")
        ngram = whole_number("its ngram", header["ngram"], high=MAX_NGRAM)
        count = whole_number("its size", header["ngrams"], low=0, high=_MAX_NGRAMS)
        lengths = np.frombuffer(file.read(count), np.uint8)
        ids = file.read(4 * int(lengths.sum()) + 1)
        is_whole = len(lengths) == count and len(ids) == 4 * int(lengths.sum())
        if not is_whole or sha256(lengths.tobytes() + ids).hexdigest() != header["sha256"]:
            raise InputError("it is cut short or damaged")
        if not np.all((lengths >= 1) & (lengths <= ngram)):
            raise InputError("it holds n-grams of the wrong length")
        ngrams = Ragged.of_lengths(
            np.frombuffer(ids, "<u4").astype(np.uint32), lengths.astype(np.int64)
        )
        return cls(
            whole_number("its documents", header["documents"]), ngram, list(header["unit"]), ngrams
        )

    def _body(self) -> bytes:
        return (
            self._ngrams.lengths.astype(np.uint8).tobytes()
            + self._ngrams.values.astype("<u4").tobytes()
        )

    def _digest(self) -> str:
        return sha256(self._body()).hexdigest()

    def _ngrams_for(self, scheme: Scheme) -> Ragged:
        if (self._ngram, self._unit) != (scheme.ngram, list(scheme._unit.identity)):
            raise InputError("the background was fitted for another unit or ngram than this key's")
        return self._ngrams


def _batches(documents: Any) -> Iterator[Any]:
    if hasattr(documents, "slice"):  # Arrow, whose items are not plain values
        yield from (
            documents.slice(at, _DOCUMENTS_AT_ONCE)
            for at in range(0, len(documents), _DOCUMENTS_AT_ONCE)
        )
        return
    remaining = iter(documents)
    while batch := list(islice(remaining, _DOCUMENTS_AT_ONCE)):
        yield batch


class _Tally(NamedTuple):
    """In how many documents each n-gram was seen: the Misra-Gries summary, which keeps every
    n-gram that makes up more than one part in its capacity."""

    names: NDArray[np.uint64]
    ids: Ids  # right-aligned rows
    lengths: Ints
    seen: Ints
    credit: Ints

    @classmethod
    def of(cls, ids: Ragged, namer: MarkScorer, n: int) -> "_Tally":
        names = names_of(namer.seeds(ids))
        lasts = np.flatnonzero(first_of_each(names, ids.row_numbers()))
        rows = ids.values[np.maximum(lasts[:, None] + np.arange(1 - n, 1), 0)]
        ones = np.ones(len(lasts), np.int64)
        return cls(names[lasts], rows, np.minimum(ids.positions()[lasts] + 1, n), ones, ones)

    def merged(self, others: list["_Tally"], capacity: int) -> "_Tally":
        joined = _Tally(*map(np.concatenate, zip(self, *others, strict=True)))
        _, first, kinds = np.unique(joined.names, return_index=True, return_inverse=True)
        seen, credit = (np.bincount(kinds, counts).astype(np.int64) for counts in joined[3:])
        if len(credit) > capacity:
            credit -= np.partition(credit, -capacity - 1)[-capacity - 1]
        keep = credit > 0
        rows = first[keep]
        return _Tally(
            joined.names[rows], joined.ids[rows], joined.lengths[rows], seen[keep], credit[keep]
        )
