"""The settings of IPv6 segment routing that are no routes and no sysctls."""

import contextlib

from forz.linux.generic import Family
from forz.linux.namespace import Namespace

_DUMP_KEYS, _SET_SOURCE, _GET_SOURCE, _ADDRESS = 2, 3, 4, 1


class Srv6:
    """A kernel without it has neither a source nor keys."""

    def __init__(self, namespace: Namespace) -> None:
        self._family = Family(namespace, "SEG6")

    def tunnel_source(self) -> bytes:
        """Empty if none is set."""
        with contextlib.suppress(OSError):
            found = self._family.ask(_GET_SOURCE, {}).get(_ADDRESS, b"")
            return found if any(found) else b""
        return b""

    def set_tunnel_source(self, address: bytes) -> None:
        if address != self.tunnel_source():
            self._family.ask(_SET_SOURCE, {_ADDRESS: address or bytes(16)})

    def has_keys(self) -> bool:
        with contextlib.suppress(OSError):
            return bool(self._family.dump(_DUMP_KEYS))
        return False

    def close(self) -> None:
        self._family.close()
