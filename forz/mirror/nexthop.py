"""Nexthop objects and their groups, with the CE's ids."""

from forz.mirror.base import Key, Kind, Memory, Notice
from forz.mirror.effect import Effect
from forz.netlink import codec, describe, nexthops, routes
from forz.netlink.codec import BODY, INET, INET6
from forz.netlink.describe import Names
from forz.netlink.nexthops import BLACKHOLE, GROUP, GROUP_TYPE, ID, NHMSG, RESILIENT

_BUCKETS, _UNBALANCED_TIME = 1, 4


class Nexthops(Kind):
    name, new, header = "nexthop", codec.NEWNEXTHOP, NHMSG.size
    families = (0, INET, INET6)
    groups = (32,)
    core = True
    shared = False  # each CE's routing daemon hands out ids of its own
    examples = (
        "ip nexthop add id 7 via 10.0.1.2 dev {port}",
        "ip nexthop add id 8 blackhole",
        "ip nexthop add id 9 via fd00:1::2 dev {port} && ip nexthop add id 3 group 9,4",
    )

    def canonical(self, message: bytes) -> bytes:
        family, _, protocol, flags = NHMSG.unpack_from(message, BODY)
        kept = {kind: value for kind, value in self.attributes(message).items() if kind <= RESILIENT}
        if RESILIENT in kept:
            timers = codec.attributes(kept[RESILIENT])
            kept[RESILIENT] = codec.pack({k: v for k, v in timers.items() if 0 < k < _UNBALANCED_TIME})
        return nexthops.request(NHMSG.pack(family, 0, protocol, flags & routes.ONLINK), kept)

    def key(self, request: bytes) -> Key:
        return self.new, self.attributes(request).get(ID)

    def line(self, request: bytes, names: Names) -> str:
        found, identity = self.attributes(request), nexthops.identity(request)
        if BLACKHOLE in found:
            what = "blackhole"
        elif members := nexthops.members(found):
            what = "group " + "/".join(str(member) for member, _ in members)
        else:
            what = describe.hops_text(describe.nexthop_rows(identity, {identity: found}, names))
        return f"nexthop id {identity} {what}".rstrip()

    def removal(self, request: bytes) -> bytes:
        identity = codec.attribute(ID, self.attributes(request).get(ID, b""))
        return codec.message(codec.DELNEXTHOP, 0, bytes(self.header) + identity)

    def dumps(self) -> list[bytes]:
        return [bytes(self.header)]

    def notice(self, note: bytes, memory: Memory) -> Notice:
        """Replacing one announces each of its routes as replaced, though none is."""
        found = super().notice(note, memory)
        if found.effects & Effect.SILENT and not self.is_gone(note):
            memory.echo = note[8:BODY]
        return found

    def effect_of_setting(self, *, exists: bool) -> int:
        return self.effect if exists else 0

    def moves_routes(self, message: bytes) -> bool:
        return self.is_gone(message)

    def depth(self, request: bytes) -> int:
        return GROUP in self.attributes(request)

    def change(self, old: list[bytes], new: list[bytes]) -> list[bytes]:
        if old and self._shape(old[0]) != self._shape(new[0]):
            return [self.removal(old[0]), new[0]]
        return super().change(old, new)

    def _shape(self, request: bytes) -> tuple[object, ...]:
        """What the kernel will not change in an existing one."""
        found = self.attributes(request)
        return (
            GROUP in found,
            found.get(GROUP_TYPE),
            codec.attributes(found.get(RESILIENT, b"")).get(_BUCKETS),
        )
