"""IP addresses. The CE checks them for duplicates, so an FE never does."""

from forz import naming
from forz.mirror.base import Key, Kind
from forz.netlink import addresses, codec, describe
from forz.netlink.addresses import ADDRESS, BROADCAST, FLAGS, IFADDR, LOCAL, METRIC
from forz.netlink.codec import BODY, CREATE, INET, INET6, REPLACE, U32
from forz.netlink.describe import Names


@codec.remembered
def _canonical(message: bytes) -> bytes | None:
    family, length, _, scope, index = IFADDR.unpack_from(message, BODY)
    if index >= naming.HELPER_BASE:
        return None
    found = addresses.attributes(message)
    flags = codec.number(found.get(FLAGS, b"")) & addresses.NO_PREFIX_ROUTE
    kept = {kind: found[kind] for kind in (ADDRESS, LOCAL, BROADCAST, METRIC) if kind in found}
    kept[FLAGS] = U32.pack(flags | (addresses.NO_DAD if family == INET6 else 0))
    body = IFADDR.pack(family, length, 0, scope, index) + codec.pack(kept)
    return codec.message(codec.NEWADDR, CREATE | REPLACE, body)


class Addresses(Kind):
    name, new, header = "address", codec.NEWADDR, IFADDR.size
    groups = (5, 9)
    core = True
    examples = (
        "ip address add 192.0.2.1/24 dev {port} metric 7",
        "ip address add 192.0.2.9 peer 192.0.2.10 dev {port}",
        "ip address add 2001:db8::1/64 dev {port} nodad noprefixroute",
    )

    def canonical(self, message: bytes) -> bytes | None:
        return _canonical(message)

    def key(self, request: bytes) -> Key:
        """All that the kernel cannot change in place."""
        get = self.attributes(request).get
        flags = get(FLAGS) if request[BODY] == INET else None
        return self.new, request[BODY : BODY + self.header], get(LOCAL), get(ADDRESS), get(BROADCAST), flags

    def line(self, request: bytes, names: Names) -> str:
        return f"address {describe.prefix_text(request)} dev {describe.device(self.link_of(request), names)}"

    def link_of(self, request: bytes) -> int:
        return codec.index_of(request)

    def dumps(self) -> list[bytes]:
        return [bytes(self.header)]

    def dumps_at(self, link: int) -> list[bytes]:
        return [IFADDR.pack(0, 0, 0, 0, link)]

    def is_gone(self, message: bytes) -> bool:
        failed = message[BODY] == INET6 and message[BODY + 2] & addresses.DAD_FAILED
        return bool(failed) or super().is_gone(message)

    def effect_of_setting(self, *, exists: bool) -> int:
        """One that exists has passed its duplicate check, or has a new lifetime."""
        return 0 if exists else self.effect

    def spot(self, message: bytes) -> int:
        return self.link_of(message)

    def only_adds_routes(self, request: bytes) -> bool:
        return not self.is_gone(request)

    def needs_link_up(self, request: bytes) -> bool:
        return request[BODY] == INET6
