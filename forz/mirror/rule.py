"""Policy rules. Those of one priority share a key, and their order counts."""

from forz.mirror.base import Key, Kind, Setting, digest
from forz.mirror.effect import Effect
from forz.netlink import codec, describe, rules
from forz.netlink.codec import BODY, number
from forz.netlink.describe import Names
from forz.netlink.rules import FRA_DST, FRA_IIFNAME, FRA_PAD, FRA_PRIORITY, FRA_SRC, RULE

_ACTIONS = {rules.NOP: "nop", 6: "blackhole", 7: "unreachable", 8: "prohibit"}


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
        rule, protocols = rules.Rule.parse(request), {1: "icmp", 6: "tcp", 17: "udp"}
        ranges = {"sport": rule.source_ports, "dport": rule.destination_ports}
        words = [
            f"{'IPv4' if family == codec.INET else 'IPv6'} rule {number(get(FRA_PRIORITY, b''))}:",
            "not" * rule.invert,
            f"from {describe.address(get(FRA_SRC, b''))}/{src_len}" if src_len else "from all",
            f"to {describe.address(get(FRA_DST, b''))}/{dst_len}" if dst_len else "",
            f"iif {codec.string(name)}" if (name := get(FRA_IIFNAME)) else "",
            f"dscp {rule.tos[0] >> 2}" * bool(rule.tos[1]),
            f"fwmark {rule.mark[0]:#x}" + f"/{rule.mark[1]:#x}" * (rule.mark[1] != 2**32 - 1)
            if rule.mark[1]
            else "",
            f"ipproto {protocols.get(rule.protocol, rule.protocol)}" * bool(rule.protocol),
            *(
                f"{name} {a}" + f"-{b}" * (a != b)
                for name, (a, b) in ranges.items()
                if (a, b) != (0, 2**16 - 1)
            ),
            "lookup the VRF's table"
            if rule.is_for_vrfs
            else f"lookup {describe.table(rule.table)}" * bool(rule.table),
            f"suppress_prefixlength {rule.suppress}" * (rule.suppress >= 0),
            f"goto {rule.target}" if rule.action == rules.GOTO else _ACTIONS.get(rule.action, ""),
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
