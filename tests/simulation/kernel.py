"""A model of the parts of Linux's routing table that make mirroring hard.

It removes routes silently with their link or nexthop, refuses what refers to neither, keeps lists of
routes in one slot, drops notifications when its queue is full, and changes while it is being dumped.
"""

import errno
import functools
from collections import deque

from forz.mirror import kinds
from forz.mirror.effect import Effect
from forz.netlink import codec, nexthops, routes
from forz.netlink.codec import APPEND, BODY, CREATE, EXCLUSIVE, REPLACE, U32
from forz.netlink.links import LOWER_UP, UP, Link
from forz.netlink.routes import Route
from forz.replication.capture import Capture
from forz.replication.table import Changes, Refusal


def link(index, up=True):
    return Link(index, f"if{index}", (UP | LOWER_UP) * up, 1500).canonical()


def nexthop(identity, device, gateway):
    found = {
        nexthops.ID: U32.pack(identity),
        nexthops.OIF: U32.pack(device),
        nexthops.GATEWAY: gateway,
    }
    return nexthops.request(nexthops.NHMSG.pack(codec.INET, 0, 0, 0), found)


def route(destination, length, *, device=0, gateway=b"", nhid=0):
    family = codec.INET if len(destination) == 4 else codec.INET6
    via = {routes.NH_ID: U32.pack(nhid)} if nhid else {routes.OIF: U32.pack(device), routes.GATEWAY: gateway}
    return Route(family, length, 0, 0, 254, 186, 0, routes.UNICAST, 0, {routes.DST: destination, **via})


@functools.lru_cache(maxsize=50_000)
def _read(request):
    """A request's slot, its route in canonical form (None for "the first"), and what that depends on."""
    parsed = Route.parse(request)
    found = parsed.attributes
    slot = (parsed.family, found[routes.DST], parsed.dst_len)
    if routes.NH_ID in found:
        parsed.type = routes.UNICAST
        return slot, parsed.request(), (codec.NEWNEXTHOP, found[routes.NH_ID])
    if routes.OIF in found:
        return slot, parsed.request(), (codec.NEWLINK, found[routes.OIF])
    return slot, None, None


class Kernel:
    def __init__(self, queue_limit=0):
        self.things, self.slots = {}, {}
        self.on_removal = self.on_addition = lambda slot: None
        self._label = ""
        self._queue, self._queue_limit, self._lost = deque(), queue_limit, False
        self._capture = Capture()

    def content(self):
        return dict(self.things), {slot: list(held) for slot, held in self.slots.items()}

    def forwarding(self, slot):
        """The device and gateway that a slot's first route leads to."""
        first = self.slots[slot][0]
        dependency = _read(first)[2]
        if dependency[0] == codec.NEWNEXTHOP:
            found = nexthops.attributes(self.things[dependency])
            return found[nexthops.OIF], found[nexthops.GATEWAY]
        return dependency[1], Route.parse(first).attributes[routes.GATEWAY]

    def listen_anew(self):
        self._queue.clear()
        self._capture, self._lost = Capture(), False

    def objects(self):
        self._capture.remember(list(self.things.values()))
        return list(self.things.values())

    def routes(self, family, image):
        position = (family,)
        if family == codec.INET:
            self._capture.dump_begins()
        while later := sorted(slot for slot in self.slots if slot > position and slot[0] == family)[:12]:
            for position in later:
                for each in self.slots[position]:
                    image.add(each)
                    self._capture.see(Route.parse(each))
            yield

    def look(self, spot):
        if (own := self.things.get((codec.NEWLINK, U32.pack(spot)))) is None:
            return None
        found = [own, *sorted(self.nexthops())]
        self._capture.looked(found)
        return found

    def nexthops(self, device=0):
        found = (thing for key, thing in self.things.items() if key[0] == codec.NEWNEXTHOP)
        return [each for each in found if not device or self._device_of(each)[1] == U32.pack(device)]

    def has_lost_count(self):
        return self._capture.has_lost_count

    def changes(self):
        notes = [self._queue.popleft() for _ in range(min(8, len(self._queue)))]
        changes = self._capture.translate(notes) if notes else Changes()
        changes.more = bool(self._queue)
        if self._lost:
            changes.effects |= Effect.LOST
            self._lost = changes.more
            self._capture.overflowed()
        return changes

    def barrier(self):
        pass

    def settings(self):
        return {}

    def configure(self, settings):
        return {}

    def faults(self):
        return []

    def lineage(self):
        return self._label

    def set_lineage(self, lineage):
        self._label = lineage

    def install(self, batch, *, ordered):
        return self.apply(codec.split(batch)[:: 1 if ordered else -1])

    def repair(self, requests):
        return self.apply(requests)

    def apply(self, requests):
        results = (
            (each, self._route(each) if codec.is_route(each) else self._object(each)) for each in requests
        )
        return [Refusal(each, code, errno.errorcode[code]) for each, code in results if code]

    def _usable(self, key):
        return key in self.things and (key[0] != codec.NEWLINK or Link.parse(self.things[key]).up)

    def _object(self, request):
        key = kinds.key(request)
        if codec.kind_of(request) != key[0]:
            if key not in self.things:
                return errno.ENOENT
            self._notify(codec.kind_of(request), 0, self.things.pop(key)[BODY:])
        else:
            if key[0] == codec.NEWNEXTHOP and not self._usable(self._device_of(request)):
                return errno.ENETDOWN
            self.things[key] = request
            self._notify(key[0], 0, request[BODY:])
        if not self._usable(key):
            self._flush()
        return 0

    @staticmethod
    def _device_of(thing):
        return codec.NEWLINK, nexthops.attributes(thing)[nexthops.OIF]

    def _flush(self):
        for key, thing in list(self.things.items()):
            if key[0] == codec.NEWNEXTHOP and not self._usable(self._device_of(thing)):
                del self.things[key]
        for slot, held in list(self.slots.items()):
            for each in [each for each in held if not self._usable(_read(each)[2])]:
                self._remove(slot, each)

    def _remove(self, slot, held):
        self.slots[slot].remove(held)
        if not self.slots[slot]:
            del self.slots[slot]
        self.on_removal(slot)

    def _route(self, request):
        slot, wanted, dependency = _read(request)
        held, flags = self.slots.get(slot, []), codec.flags_of(request)
        if codec.kind_of(request) == codec.DELROUTE:
            victim = wanted or next(iter(held), None)
            if victim not in held:
                return errno.ESRCH
            self._remove(slot, victim)
            self._announce(codec.DELROUTE, 0, victim)
            return 0
        if not self._usable(dependency):
            return errno.ENETUNREACH
        if wanted in held:
            return 0 if flags & REPLACE and held[0] == wanted else errno.EEXIST
        told = CREATE | (flags & APPEND if held else EXCLUSIVE)
        if held and flags & REPLACE:
            held[0], told = wanted, REPLACE
        else:
            self.slots.setdefault(slot, held).insert(len(held) if flags & APPEND else 0, wanted)
        self.on_addition(slot)
        self._announce(codec.NEWROUTE, told, wanted)
        return 0

    def _announce(self, kind, flags, held):
        """In the kernel's own layout, which has the table first."""
        if self._queue_limit:
            table = codec.attribute(routes.TABLE, U32.pack(254))
            header = held[BODY : BODY + routes.RTMSG.size]
            self._notify(kind, flags, header + table + codec.pack(Route.parse(held).attributes))

    def _notify(self, kind, flags, body):
        if self._lost or len(self._queue) >= self._queue_limit:
            self._lost = bool(self._queue_limit)
        else:
            self._queue.append(codec.HEADER.pack(BODY + len(body), kind, flags, 1, 77) + body)
