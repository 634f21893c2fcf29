"""Other tools' schemes, as key files that the detector and the scanner take like bbmark's own."""

from typing import Any

from bbmark.errors import one_of
from bbmark.keyfile import PathLike, read_key_file
from bbmark.peers.base import Peer
from bbmark.peers.green_list import GreenListScheme
from bbmark.peers.gumbel import GumbelScheme
from bbmark.scheme import Scheme
from bbmark.units import UnitLike, restore_unit

PEERS: dict[str, type[Peer]] = {peer.name: peer for peer in (GumbelScheme, GreenListScheme)}


def load_any_scheme(path: PathLike, unit: UnitLike | None) -> Scheme | Peer:
    def restore(fields: dict[str, Any]) -> Scheme | Peer:
        if (name := one_of("its scheme", fields["scheme"], ["bbmark", *PEERS])) == "bbmark":
            return Scheme._restore(fields, unit)
        return PEERS[name](unit=restore_unit(fields["unit"], unit), **fields["settings"])

    return read_key_file(path, restore)
