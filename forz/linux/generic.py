"""Generic Netlink, whose families are found by name."""

import contextlib

from forz.linux import netlink
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink import codec
from forz.netlink.codec import BODY, Attributes

_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 3, 1, 2
_GROUPS, _GROUP_ID = 7, 2


class Family:
    def __init__(self, namespace: Namespace, name: str) -> None:
        """If this kernel lacks it, every request raises OSError."""
        self._netlink, self._id = Netlink(namespace, netlink.GENERIC), 0xFFFF
        self.groups: list[int] = []
        """Those that carry its notifications."""
        with contextlib.suppress(OSError):
            found = self._ask(_CONTROLLER, _GET_FAMILY, {_FAMILY_NAME: codec.c_string(name)})
            self._id = codec.number(found[_FAMILY_ID])
            listed = codec.attributes(found.get(_GROUPS, b"")).values()
            self.groups = [codec.number(codec.attributes(each)[_GROUP_ID]) for each in listed]

    def ask(self, command: int, attributes: Attributes) -> Attributes:
        return self._ask(self._id, command, attributes)

    def dump(self, command: int) -> list[bytes]:
        return self._netlink.dump(self._id, bytes([command, 1, 0, 0]))

    def close(self) -> None:
        self._netlink.close()

    def _ask(self, family: int, command: int, attributes: Attributes) -> Attributes:
        reply = self._netlink.ask(
            codec.message(family, 0, bytes([command, 1, 0, 0]) + codec.pack(attributes))
        )
        return codec.attributes(reply, BODY + 4)
