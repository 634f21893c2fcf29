"""Generations on disk, so that an interrupted evaluation goes on where it was."""

import json
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from random import Random
from typing import Any


class Cache:
    def __init__(self, folder: Path, seed: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._seed = folder, seed

    def get(self, identity: object, compute: Callable[[Random], Any]) -> Any:
        """`identity` names all that the result depends on, and seeds its computation."""
        name = sha256(repr((self._seed, identity)).encode()).hexdigest()[:32]
        path = self._folder / f"{name}.json"
        if not path.exists():
            unfinished = path.with_suffix(".unfinished")
            unfinished.write_text(json.dumps(compute(Random(name))))
            unfinished.replace(path)
        return json.loads(path.read_text())
