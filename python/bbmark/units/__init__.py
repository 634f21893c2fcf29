"""Units: what a document is cut into before its n-grams are hashed."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from bbmark.errors import InputError
from bbmark.units.base import IdsUnit, Unit
from bbmark.units.words import WordsUnit

UnitLike: TypeAlias = str | os.PathLike[str] | Callable[[str], Iterable[str]] | Unit

_BUILT_IN: dict[str, Unit] = {"words": WordsUnit(), "ids": IdsUnit()}


def make_unit(unit: UnitLike) -> Unit:
    if isinstance(unit, Unit):
        return unit
    if isinstance(unit, str) and unit in _BUILT_IN:
        return _BUILT_IN[unit]
    if isinstance(unit, str | os.PathLike):
        from bbmark.units.tokenizer import TokenizerUnit

        return TokenizerUnit(os.fspath(unit))
    if callable(unit) and not hasattr(unit, "get_vocab"):
        from bbmark.units.custom import CustomUnit

        return CustomUnit(unit)
    raise InputError(
        "unit must be 'words', 'ids', a tokenizer's file, folder or hub name, "
        f"or a function from text to strings, not {type(unit).__name__}"
    )


def restore_unit(stored: dict[str, Any], given: UnitLike | None) -> Unit:
    """The unit that a key file describes. `given` says where it is now, and must match."""
    kind = stored["kind"]
    if given is None:
        if kind == "custom":
            raise InputError(
                f"its unit is the function {stored['source']}, and a key file never runs code: "
                "pass it as unit= (on the command line, --unit MODULE:FUNCTION)"
            )
        if kind != "tokenizer" and kind not in _BUILT_IN:
            raise InputError("its unit is of an unknown kind")
        given = str(stored["source"]) if kind == "tokenizer" else kind
    unit = make_unit(given)
    if unit.identity != (kind, stored.get("fingerprint")):
        raise InputError(
            f"it was made for another {'tokenizer' if kind == 'tokenizer' else 'unit'} "
            f"({stored.get('source', kind)}) than {unit.source} is now, and would find no mark"
        )
    return unit
