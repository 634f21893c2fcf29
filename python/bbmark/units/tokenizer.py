"""A model's tokenizer as the unit."""

import json
import os
import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from bbmark.backend import choose_backend
from bbmark.backend.protocol import Backend, Texts, Tokenizer, UnsplitText
from bbmark.errors import BbmarkError, InputError, MissingExtraError
from bbmark.support.ragged import Ragged
from bbmark.units import tokenizer_package
from bbmark.units.base import PROBE, PlacedIds, Unit
from bbmark.units.documents import strings_of
from bbmark.units.token_places import place_by_length

_HUB_NAME = re.compile(r"\w[\w.-]*(/[\w.-]+)?")


class TokenizerUnit(Unit):
    """Holds the tokenizer's JSON, so that a pickled copy works where the file is not."""

    kind = "tokenizer"
    takes_ids = True

    def __init__(self, source: str) -> None:
        is_local = os.path.exists(source)  # noqa: PTH110 - Path.exists raises on overlong names
        self.source = str(Path(source).absolute()) if is_local else source
        try:
            definition = json.loads(_read_local(source) if is_local else _read_hub(source))
            self._json = json.dumps({**definition, "padding": None, "truncation": None})
            probe_ids = self.split([PROBE], choose_backend()).values.tolist()
            self.fingerprint = _fingerprint(definition, probe_ids)
        except BbmarkError:
            raise
        except Exception as error:  # tokenizers raises bare Exceptions
            raise InputError(
                f"the unit {source!r} is not 'words' or 'ids', and no tokenizer could be loaded "
                f"from it: {error}"
            ) from error

    def split(self, texts: Sequence[str], backend: Backend) -> Ragged:
        if tokenizer := _in_backend(self._json, backend):
            return Ragged(*tokenizer.split(list(texts)))
        return tokenizer_package.split(self._json, texts)

    def place_text(self, text: str, backend: Backend) -> PlacedIds:
        try:
            return tokenizer_package.place(self._json, text)
        except MissingExtraError:
            if placed := place_by_length(self._json, text, self.split([text], backend).values):
                return placed
            raise

    def _prepare_texts(self, texts: Texts, backend: Backend) -> Ragged | UnsplitText:
        if tokenizer := _in_backend(self._json, backend):
            return UnsplitText(texts, tokenizer)
        return tokenizer_package.split(self._json, strings_of(texts))


@lru_cache(maxsize=8)
def _in_backend(definition: str, backend: Backend) -> Tokenizer | None:
    try:
        return backend.tokenizer(definition)
    except InputError as refusal:
        # No word about speed for a file that nothing can load.
        tokenizer_package.split(definition, [])
        warnings.warn(
            f"bbmark's own tokenizer code cannot load this file ({refusal!s:.200}), so the "
            "tokenizers package splits the text: the same ids, but many times slower",
            stacklevel=2,
        )
        return None


def _read_local(source: str) -> bytes:
    path = Path(source)
    return (path / "tokenizer.json" if path.is_dir() else path).read_bytes()


def _read_hub(source: str) -> str:
    if source.endswith(".json") or not _HUB_NAME.fullmatch(source):
        raise FileNotFoundError("there is no such file or folder")
    return tokenizer_package.fetch(source)


def _fingerprint(definition: dict[str, Any], probe_ids: list[int]) -> str:
    """Covers what decides the ids, and not how one version of the library writes it down."""
    model = definition["model"]
    vocabulary = model["vocab"]
    if isinstance(vocabulary, list):
        vocabulary = {piece: index for index, (piece, _) in enumerate(vocabulary)}
    added = {token["content"]: token["id"] for token in definition.get("added_tokens") or []}
    merges = [pair if isinstance(pair, str) else " ".join(pair) for pair in model.get("merges", [])]
    essentials = [sorted((vocabulary | added).items()), merges, probe_ids]
    return sha256(json.dumps(essentials).encode()).hexdigest()
