"""Cheap edits that someone might make to hide a mark."""

from collections.abc import Callable
from functools import partial
from random import Random
from typing import TypeAlias

from bbmark.evaluate.models import Model

# From a reply's tokens to the text, of at most so many tokens, that the detector sees.
Attack: TypeAlias = Callable[[Model, list[int], int, Random], str]

_LOOK_ALIKES = dict(zip("aceopx", "\u0430\u0441\u0435\u043e\u0440\u0445", strict=True))


def truncate(model: Model, ids: list[int], length: int, rng: Random) -> str:
    return model.decode(ids[:length])


def replace_tokens(share: float, model: Model, ids: list[int], length: int, rng: Random) -> str:
    edited, size = ids[:length], model.vocabulary_size
    for at in rng.sample(range(len(edited)), round(share * len(edited))):
        edited[at] = (edited[at] + rng.randrange(1, max(size, 2))) % size
    return model.decode(edited)


def crop(model: Model, ids: list[int], length: int, rng: Random) -> str:
    start = rng.randint(0, max(len(ids) - length, 0))
    return model.decode(ids[start : start + length])


def retype(model: Model, ids: list[int], length: int, rng: Random) -> str:
    """Changes the case, the spacing or the script of every fifth character that allows it."""

    def changed(character: str) -> str:
        if character.isspace():
            return rng.choice(["  ", "\n", "\u00a0"])
        return rng.choice([character.swapcase(), _LOOK_ALIKES.get(character, character)])

    return "".join(changed(c) if rng.random() < 0.2 else c for c in model.decode(ids[:length]))


ATTACKS: dict[str, Attack] = {
    **{
        f"replace {percent}%": partial(replace_tokens, percent / 100)
        for percent in range(10, 60, 10)
    },
    "crop": crop,
    "retype": retype,
}
