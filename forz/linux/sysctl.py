"""Network sysctls, named by their path below /proc/sys/net."""

import os
from collections.abc import Iterable, Mapping

from forz.errors import ForzError
from forz.linux.namespace import Namespace

_ROOT = "/proc/sys/net"
ROUTER = {"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1"}


def read(namespace: Namespace, names: Iterable[str]) -> dict[str, str]:
    """Leaves out those that this kernel or interface lacks, or that can only be written."""
    values = {}
    with namespace.entered():
        for name in names:
            try:  # hundreds are read each second, and a file object would double the cost
                descriptor = os.open(f"{_ROOT}/{name}", os.O_RDONLY)
                try:
                    values[name] = os.read(descriptor, 256).decode().strip()
                finally:
                    os.close(descriptor)
            except OSError:
                continue
    return values


def names(namespace: Namespace, interfaces: Iterable[str]) -> list[str]:
    """All that there are, but of those by interface only these interfaces'."""
    found, wanted = [], {"all", "default", *interfaces}
    with namespace.entered():
        for folder, inside, files in os.walk(_ROOT):
            if folder.endswith(("/conf", "/neigh")):
                inside[:] = [each for each in inside if each in wanted]
            found += [f"{folder}/{each}".removeprefix(_ROOT).lstrip("/") for each in files]
    return found


def write(namespace: Namespace, values: Mapping[str, str]) -> dict[str, str]:
    """Writes those that exist and differ. Returns the reason for each that failed."""
    failures = {}
    with namespace.entered():
        for name, value in values.items():
            try:
                with open(f"{_ROOT}/{name}", "r+b", buffering=0) as file:
                    if file.read(256).decode().strip() != value:
                        file.seek(0)
                        file.write(value.encode())
            except FileNotFoundError:
                continue
            except OSError as error:
                failures[name] = error.strerror or str(error)
    return failures


def require(namespace: Namespace, values: Mapping[str, str]) -> None:
    for name, reason in write(namespace, values).items():
        raise ForzError(
            f"cannot set net.{name.replace('/', '.')} in the router namespace: {reason}. "
            "In a container, /proc/sys/net must be writable; 'forz doctor' says how."
        )
