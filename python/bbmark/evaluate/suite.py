"""Which methods an evaluation runs."""

from dataclasses import fields
from typing import Any

from bbmark.errors import InputError, one_of
from bbmark.evaluate.baselines import Aaronson, Kirchenbauer, Kuditipudi
from bbmark.evaluate.method import Method
from bbmark.evaluate.ours import Ours

_KINDS: dict[str, Any] = {
    "bbmark": Ours,
    "aaronson": Aaronson,
    "kirchenbauer": Kirchenbauer,
    "kuditipudi": Kuditipudi,
}
_BASELINES = [Aaronson("raw"), Aaronson("gamma"), Aaronson("sum"), Kuditipudi()]

QUICK: list[Method] = [
    *_BASELINES,
    Kirchenbauer(2.0),
    Ours(m=2, k=1),
    Ours(m=16, k=1),
    Ours(m=16, k=1, rule="paper"),
    Ours(m=2, k=1, depth=4),
    Ours(m=8, k=10, unit="words"),
]
FULL: list[Method] = [
    *_BASELINES,
    *(Kirchenbauer(delta) for delta in (1.0, 2.0, 4.0)),
    *(Ours(m=m, k=1) for m in (2, 4, 16, 1024)),
    Ours(m=1024, k=1, rule="paper"),
    Ours(m=2, k=1, depth=4),
    Ours(m=4, k=1, f="normal"),
    Ours(m=4, k=1, f="chi2"),
    Ours(m=4, k=1, n=2),
    Ours(m=4, k=1, unit="words"),
    *(Ours(m=m, k=10, unit="words") for m in (2, 4, 8)),
    Ours(m=4, k=50, unit="words"),
    Ours(m=4, k=4, unit="words"),
    Ours(m=4, k=10, unit="words", f="gamma"),
]


def parse_method(spec: str) -> Method:
    """From text such as `bbmark:m=8,k=10,unit=words` or `kirchenbauer:delta=2`."""
    name, _, listed = spec.partition(":")
    kind = _KINDS[one_of("a method", name, _KINDS)]
    types: dict[str, Any] = {field.name: type(field.default) for field in fields(kind)}
    settings = {}
    for setting, _, value in (pair.partition("=") for pair in listed.split(",") if pair):
        convert = types[one_of(f"a setting of {name}", setting, types)]
        try:
            settings[setting] = convert(value)
        except ValueError:
            raise InputError(f"{setting} must be a number, not {value!r}") from None
    method: Method = kind(**settings)
    return method
