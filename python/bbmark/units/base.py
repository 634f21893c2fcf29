"""What every unit does, and the unit that does nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bbmark.backend.protocol import Backend, Texts, UnsplitText
from bbmark.errors import InputError
from bbmark.support.ragged import Ids, Ints, Ragged
from bbmark.units.documents import read_documents, strings_of

# What a unit makes of this text goes into its fingerprint, so it is part of the format.
PROBE = (
    "The 1234 cats didn't sit;  they RAN.\n\tCaf\u00e9 e\u0301 \ufb01n \u6c34\u3068 \U0001f642 x"
)


class PlacedIds(NamedTuple):
    """One document's ids, and where each stands in it: in characters, or positions for ids."""

    ids: Ids
    starts: Ints
    ends: Ints


class Unit:
    kind: str
    source: str
    fingerprint: str | None = None
    takes_text = True
    takes_ids = False
    # Whether the last ids of a text depend on its last characters alone.
    is_local = True

    @property
    def identity(self) -> tuple[str, str | None]:
        return self.kind, self.fingerprint

    def describe(self) -> dict[str, Any]:
        if self.fingerprint is None:
            return {"kind": self.kind}
        return {"kind": self.kind, "source": self.source, "fingerprint": self.fingerprint}

    def split(self, texts: Sequence[str], backend: Backend) -> Ragged:
        raise NotImplementedError

    def place_text(self, text: str, backend: Backend) -> PlacedIds:
        raise NotImplementedError

    def prepare(self, documents: Any, backend: Backend, mask: Any = None) -> Ragged | UnsplitText:
        """A batch in the form a scorer takes: ids, or text if the scorer can split it itself."""
        batch = read_documents(documents, mask, backend)
        if isinstance(batch, UnsplitText):
            if not self.takes_text:
                raise InputError("this key's unit is ids, so it cannot read text")
            return self._prepare_texts(batch.texts, backend)
        if batch.size and not self.takes_ids:
            raise InputError(f"this key's unit is {self.source}, so it reads text, not ids")
        return batch

    def ids(self, documents: Any, backend: Backend, mask: Any = None) -> Ragged:
        return ids_of(self.prepare(documents, backend, mask), backend)

    def place(self, document: Any, backend: Backend) -> PlacedIds:
        if isinstance(document, str) and self.takes_text:
            return self.place_text(document, backend)
        ids = self.ids([document], backend).values
        return PlacedIds(ids, np.arange(len(ids)), np.arange(len(ids)) + 1)

    def _prepare_texts(self, texts: Texts, backend: Backend) -> Ragged | UnsplitText:
        return self.split(strings_of(texts), backend)


def ids_of(prepared: Ragged | UnsplitText, backend: Backend) -> Ragged:
    """Does any splitting that `Unit.prepare` left for a scorer."""
    if not isinstance(prepared, UnsplitText):
        return prepared
    if prepared.tokenizer is None:
        return backend.split_words(prepared.texts)
    return Ragged(*prepared.tokenizer.split(prepared.texts))


class IdsUnit(Unit):
    kind = source = "ids"
    takes_text = False
    takes_ids = True
