"""Policy rules. Those of one priority share a key, and their order counts."""

from forz.mirror.base import Key, Kind, Setting, digest
from forz.mirror.effect import Effect
from forz.netlink import codec, describe, rules
from forz.netlink.codec import BODY, number
from forz.netlink.describe import Names
from forz.netlink.rules import FRA_DST, FRA_IIFNAME, FRA_MARK, FRA_PAD, FRA_PRIORITY, FRA_SRC, FRA_TABLE, RULE


class Rules(Kind):
    name, new, header = "rule", codec.NEWRULE, RULE.size
    groups = (8, 19)
    effect = Effect.UNSURE  # a removal takes the first rule that it matches, which may be a wider one
    core = True
    examples = (
        "ip rule add pref 9 not from 10.0.1.0/24 iif {port} lookup 7",
        "ip -6 rule add pref 9 fwmark 1 lookup 7 && ip -6 rule add pref 9 to 2001:db8::/32 prohibit",
    )

    def canonical(self, message: bytes) -> bytes:
        *fields, flags = RULE.unpack_from(message, BODY)
        found = self.attributes(message)
        found.pop(FRA_PAD, None)
        found.setdefault(FRA_PRIORITY, bytes(4))
        return codec.message(
            self.new, codec.CREATE, RULE.pack(*fields, flags & rules.INVERT) + codec.pack(found)
        )

    def key(self, request: bytes) -> Key:
        return self.new, request[BODY], self.attributes(request).get(FRA_PRIORITY)

    def line(self, request: bytes, names: Names) -> str:
        get = self.attributes(request).get
        family, dst_len, src_len = request[BODY : BODY + 3]
        table = number(get(FRA_TABLE, b""))
        words = [
            f"{'IPv4' if family == codec.INET else 'IPv6'} rule {number(get(FRA_PRIORITY, b''))}:",
            f"from {describe.address(get(FRA_SRC, b''))}/{src_len}" if src_len else "from all",
            f"to {describe.address(get(FRA_DST, b''))}/{dst_len}" if dst_len else "",
            f"iif {codec.string(name)}" if (name := get(FRA_IIFNAME)) else "",
            f"fwmark {number(mark):#x}" if (mark := get(FRA_MARK)) else "",
            f"lookup {describe.table(table)}" if table else "",
        ]
        return " ".join(filter(None, words))

    def comparable(self, request: bytes) -> bytes:
        found = {k: v for k, v in self.attributes(request).items() if v != rules.FULL_MASKS.get(k)}
        return codec.message(self.new, codec.CREATE, request[BODY : BODY + self.header] + codec.pack(found))

    def dumps(self) -> list[bytes]:
        return [bytes(self.header)]

    def change(self, old: list[bytes], new: list[bytes]) -> list[bytes]:
        """A new rule goes last among those of its priority, and a removal takes the first that matches."""
        if list(map(self.comparable, old)) == list(map(self.comparable, new[: len(old)])):
            return new[len(old) :]
        return new + [self.removal(rule) for rule in old]

    def settings(self, request: bytes) -> list[Setting]:
        return [Setting(digest(request), request)]
