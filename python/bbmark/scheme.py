"""Keys and settings: all that marking and detection must agree on."""

import warnings
from collections.abc import Iterable
from typing import Any, Self

from bbmark.errors import InputError, WeakMarkWarning, whole_number
from bbmark.keyfile import PathLike, as_key, read_key_file, write_key_file
from bbmark.stats.distributions import Distribution
from bbmark.units import UnitLike, make_unit, restore_unit

MAX_NGRAM = 64
MAX_KEYS = 4096
# A key of this length fills one SHA-256 block, whose state is then computed only once.
_KEY_DIGITS = 64


class Storable:
    """Whatever a key file can hold: bbmark's scheme, or another tool's."""

    def __init__(self, unit: UnitLike) -> None:
        self._unit = make_unit(unit)

    @property
    def unit(self) -> str:
        """ "words", "ids", or where the tokenizer or function came from."""
        return self._unit.source

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the key file, readable by its owner alone. May raise `FileExistsError`."""
        write_key_file(path, {**self._fields(), "unit": self._unit.describe()}, overwrite=overwrite)

    def _fields(self) -> dict[str, Any]:
        raise NotImplementedError

    def _identity(self) -> str:
        """Equal for schemes that give the same results. It holds the keys."""
        return repr((self._fields(), self._unit.identity))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Storable) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


class Scheme(Storable):
    """A watermark's secret keys and its settings.

    Args:
        keys: Integers. By default they are nested, the first outermost, and all mark each reply.
        ngram: How many units are hashed together.
        unit: "words", "ids", a tokenizer's file, folder or hub name, or a function from text
            to strings.
        depth: How many keys mark one reply. Fewer than all makes a key set: the keys form groups
            of this size, and each reply is marked by one group, drawn at random.
        retired: How many groups, from the first, are still detected but no longer mark.
        distribution: "uniform", "normal", "chi2", or "gamma" for -Gamma(1/gamma_k, gamma_beta).
    """

    def __init__(
        self,
        keys: Iterable[int],
        *,
        ngram: int = 4,
        unit: UnitLike = "words",
        depth: int | None = None,
        retired: int = 0,
        distribution: str = "uniform",
        gamma_k: int | None = None,
        gamma_beta: float | None = None,
    ) -> None:
        if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
            raise InputError("keys must be a list of integers")
        self._keys = tuple(map(as_key, keys))
        count = whole_number("the number of keys", len(self._keys), high=MAX_KEYS)
        if len(set(self._keys)) < count:
            raise InputError("keys must differ, or their p-values would not be independent")
        self._ngram = whole_number("ngram", ngram, high=MAX_NGRAM)
        self._depth = count if depth is None else whole_number("depth", depth, high=count)
        if count % self._depth:
            raise InputError(f"{count} keys do not form groups of {depth}")
        self._retired = whole_number("retired", retired, low=0, high=count // self._depth - 1)
        self._distribution = Distribution.checked(distribution, gamma_k, gamma_beta)
        super().__init__(unit)
        if ngram == 1:
            warnings.warn(
                "with ngram=1 each unit counts once a reply, so the mark is weak, is easy to "
                "learn, and makes false positives depend on the key",
                WeakMarkWarning,
                stacklevel=2,
            )

    @classmethod
    def new(
        cls,
        *,
        ngram: int = 4,
        unit: UnitLike = "words",
        depth: int = 1,
        groups: int = 1,
        distribution: str = "uniform",
        gamma_k: int | None = None,
        gamma_beta: float | None = None,
    ) -> Self:
        """Fresh keys from the operating system: `depth` nested ones, in each of `groups`."""
        count = whole_number("depth", depth) * whole_number("groups", groups)
        return cls(
            _fresh_keys(whole_number("the number of keys", count, high=MAX_KEYS)),
            ngram=ngram,
            unit=unit,
            depth=depth,
            distribution=distribution,
            gamma_k=gamma_k,
            gamma_beta=gamma_beta,
        )

    @classmethod
    def load(cls, path: PathLike, *, unit: UnitLike | None = None) -> Self:
        """Read a key file. `unit` supplies a custom unit, or a tokenizer that has moved."""
        return read_key_file(path, lambda fields: cls._restore(fields, unit))

    def rotated(self) -> Self:
        """A scheme that marks with fresh keys, and still detects the marks of this one."""
        active = len(self._keys) - self._retired * self._depth
        changes = {
            "keys": [*self._keys, *_fresh_keys(active)],
            "retired": len(self._keys) // self._depth,
            "unit": self._unit.describe(),
        }
        return self._restore(self._fields() | changes, self._unit)

    @property
    def keys(self) -> tuple[int, ...]:
        return self._keys

    @property
    def ngram(self) -> int:
        return self._ngram

    @property
    def depth(self) -> int:
        return self._depth

    @property
    def distribution(self) -> str:
        return self._distribution.name

    def __repr__(self) -> str:
        return (
            f"Scheme(<{len(self._keys)} secret key(s)>, ngram={self._ngram}, unit={self.unit!r}, "
            f"depth={self._depth}, distribution={self.distribution!r})"
        )

    def _marking_groups(self) -> list[tuple[int, ...]]:
        starts = range(self._retired * self._depth, len(self._keys), self._depth)
        return [self._keys[start : start + self._depth] for start in starts]

    def _fields(self) -> dict[str, Any]:
        return {
            "scheme": "bbmark",
            "keys": [str(key) for key in self._keys],
            "depth": self._depth,
            "retired": self._retired,
            "ngram": self._ngram,
            "distribution": self._distribution.describe(),
        }

    @classmethod
    def _restore(cls, fields: dict[str, Any], unit: UnitLike | None) -> Self:
        if fields["scheme"] != "bbmark":
            raise InputError("it holds another tool's scheme, which only Detector.load can use")
        distribution = fields["distribution"]
        return cls(
            fields["keys"],
            ngram=fields["ngram"],
            unit=restore_unit(fields["unit"], unit),
            depth=fields["depth"],
            retired=fields["retired"],
            distribution=distribution["name"],
            gamma_k=distribution.get("k"),
            gamma_beta=distribution.get("beta"),
        )


def _fresh_keys(count: int) -> list[int]:
    import secrets

    lowest = 10 ** (_KEY_DIGITS - 1)
    return [lowest + secrets.randbelow(9 * lowest) for _ in range(count)]
