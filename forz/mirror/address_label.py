"""IPv6 address labels, which choose the source address of an FE's ICMP errors. Linux announces none."""

import struct

from forz.mirror.base import Key, Kind
from forz.netlink import codec, describe
from forz.netlink.describe import Names

_HEADER = struct.Struct("<BxBxII")
_ADDRESS, _LABEL = 1, 2
_AT_FIRST = [0, 1, 2, 3, 4, 5, 6, 7, 11, 12]


class AddressLabels(Kind):
    name, new, header = "address-label", 72, _HEADER.size
    families = (codec.INET6,)
    effect = 0
    examples = ("ip addrlabel add prefix 2001:db8::/32 label 99",)

    def canonical(self, message: bytes) -> bytes:
        family, length, index, _ = _HEADER.unpack_from(message, codec.BODY)
        body = _HEADER.pack(family, length, index, 0) + codec.pack(self.attributes(message))
        return codec.message(self.new, codec.CREATE | codec.REPLACE, body)

    def key(self, request: bytes) -> Key:
        return self.new, _HEADER.unpack_from(request, codec.BODY), self.attributes(request).get(_ADDRESS)

    def line(self, request: bytes, names: Names) -> str:
        found = self.attributes(request)
        prefix = f"{describe.address(found[_ADDRESS])}/{request[codec.BODY + 2]}"
        return f"address label {codec.number(found[_LABEL])} for {prefix}"

    def is_in_use(self, requests: list[bytes]) -> bool:
        labels = sorted(codec.number(self.attributes(each)[_LABEL]) for each in requests)
        return labels != _AT_FIRST
