"""The default unit: folded words, which need no tokenizer and survive retyping."""

from collections.abc import Sequence

import numpy as np

from bbmark.backend.protocol import Backend, Texts, UnsplitText
from bbmark.support.ragged import Ragged, utf8
from bbmark.units.base import PlacedIds, Unit


class WordsUnit(Unit):
    kind = source = "words"

    def split(self, texts: Sequence[str], backend: Backend) -> Ragged:
        return backend.split_words(list(texts))

    def place_text(self, text: str, backend: Backend) -> PlacedIds:
        encoded = utf8(text)
        ids, bounds = backend.place_words(encoded)
        if len(encoded) > len(text):
            first_bytes = np.flatnonzero(np.frombuffer(encoded, np.uint8) & 0xC0 != 0x80)
            bounds = np.searchsorted(first_bytes, bounds)
        return PlacedIds(ids, bounds[::2], bounds[1::2])

    def _prepare_texts(self, texts: Texts, backend: Backend) -> UnsplitText:
        return UnsplitText(texts)
