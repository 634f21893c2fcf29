"""transformers' green-list watermark (Kirchenbauer's scheme), as made on a CPU."""

from typing import Any

import numpy as np

from bbmark.backend.protocol import Backend, GreenLists, Scorer
from bbmark.errors import InputError, one_of, probability, whole_number
from bbmark.keyfile import as_key
from bbmark.peers.base import Peer
from bbmark.ragged import Floats, Ints, Ragged
from bbmark.units import UnitLike


class GreenListScheme(Peer):
    name = "transformers-greenlist"

    def __init__(
        self,
        vocab_size: int,
        device: Any,
        hashing_key: Any = 15485863,
        greenlist_ratio: float = 0.25,
        seeding_scheme: str = "lefthash",
        context_width: int = 1,
        ignore_repeated_ngrams: bool = True,
        bos_token_id: int | None = None,
        bias: float | None = None,  # part of every watermarking config, but only marking uses it
        unit: UnitLike = "ids",
    ) -> None:
        if str(device).partition(":")[0] != "cpu":
            raise InputError(
                f"green lists made on the device {device} cannot be reproduced: torch shuffles "
                "differently there, so marked text would be reported as unmarked. Use "
                "transformers' own detector on that device"
            )
        if not -(2**63) <= (key := as_key(hashing_key)) < 2**64:
            raise InputError("hashing_key must fit in 64 bits")
        self.ratio = probability("greenlist_ratio", greenlist_ratio)
        self.width = whole_number("context_width", context_width, high=2**16)
        self.bos = (
            None if bos_token_id is None else whole_number("bos_token_id", bos_token_id, low=-1)
        )
        self_hash = one_of("seeding_scheme", seeding_scheme, ("lefthash", "selfhash")) == "selfhash"
        size = whole_number("vocab_size", vocab_size, high=2**24)
        self.lists = GreenLists(
            key,
            self_hash,
            size,
            int(size * self.ratio),
            self.width + 1 - self_hash,
            bool(ignore_repeated_ngrams),
        )
        super().__init__(
            unit,
            vocab_size=size,
            device="cpu",
            hashing_key=str(key),
            greenlist_ratio=self.ratio,
            seeding_scheme=seeding_scheme,
            context_width=self.width,
            ignore_repeated_ngrams=self.lists.distinct,
            bos_token_id=self.bos,
        )

    def scorer(self, backend: Backend) -> Scorer:
        return backend.green_list(self.lists)

    def scored_part(self, ids: Ragged) -> Ragged:
        has_bos = (ids.lengths > 0) & (self.bos is not None)
        has_bos[has_bos] = ids.values[ids.offsets[:-1][has_bos]].astype(np.int64) == self.bos
        return Ragged.of_lengths(
            np.delete(ids.values, ids.offsets[:-1][has_bos]), ids.lengths - has_bos
        )

    def z_scores(self, counts: Ints, greens: Floats) -> Floats:
        spread = np.sqrt(np.maximum(counts, 1) * self.ratio * (1 - self.ratio))
        return np.asarray((greens - self.ratio * counts) / spread)

    def log_p(self, counts: Ints, totals: Floats) -> Floats:
        from scipy import special

        return np.where(counts > 0, special.log_ndtr(-self.z_scores(counts, totals)), 0.0)
