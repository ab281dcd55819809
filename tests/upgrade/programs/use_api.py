"""A program that was written against release 0.1.0. It makes one round's changes, and prints what it reads.

usage: use_api.py SOCKET ROUND

Like any such program, it is never adapted to a later release.
"""

import dataclasses
import json
import sys

from forz.api import ForzError, Lsp, Router
from forz.client import Client

path, number = sys.argv[1], int(sys.argv[2])
router = Router(path, timeout=60)

router.add_address("fe1-p1", f"10.{number}.1.1/24")
router.set_route(f"198.51.100.{number + 1}/32", f"10.{number}.1.2")
timers = {"interval_ms": 200, "multiplier": 150, "measure_ms": 300}
router.set_mpls(
    Lsp(name=f"api{number}-west", port="fe1-work", send=1000 + number, receive=2000 + number, **timers),
    Lsp(name=f"api{number}-east", port="fe2-work", send=2000 + number, receive=1000 + number, **timers),
)

try:
    router.set_port("no-such-port", up=True)
    sys.exit("a port that does not exist was accepted")
except ForzError:
    pass

with router.register_service(f"round{number}"):
    read = {
        "ports": router.ports(),
        "services": router.services(),
        "lsps": list(router.lsps().values()),
        "protections": list(router.protections().values()),
        "latencies": list(router.latencies().values()),
        "events": [next(router.events(recent=1))],
    }
found = {name: [dataclasses.asdict(each) for each in rows] for name, rows in read.items()}
print(json.dumps(found | {"status": Client(path).call("status")}))
