"""The NE's keys. The first one signs and every one verifies, which lets them rotate."""

import contextlib
import hmac
import re
from collections.abc import Sequence
from pathlib import Path

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from forz.errors import ForzError
from forz.text import read_text

KEY_BYTES = 32
MAX_KEYS = 8
_MAX_BYTES = 2**14


def key_id(key: bytes) -> int:
    return int.from_bytes(hmac.digest(key, b"forz key id", "sha256")[:4])


def derive(key: bytes, purpose: bytes, size: int) -> bytes:
    """HKDF-Expand of RFC 5869, with SHA-256. The NE's key is random already, so nothing is extracted."""
    return HKDFExpand(SHA256(), size, purpose).derive(key)


class Keyring:
    def __init__(self, keys: Sequence[bytes]) -> None:
        self.signing = keys[0]
        self.signing_id = key_id(keys[0])
        self.by_id = {key_id(key): key for key in keys}

    def fingerprints(self) -> list[str]:
        """The ids of the keys, the signing one first. They tell nothing about the keys."""
        return [f"{each:08x}" for each in self.by_id]


def parse_keys(text: str, where: str) -> Keyring:
    """One key of 64 hex digits a line. Errors never quote the file, which is secret."""
    advice = "A key is 64 hex digits; make one with: forz keygen"
    keys = []
    for number, line in enumerate(text.split("\n"), 1):
        digits = "".join(line.partition("#")[0].split())
        if not digits:
            continue
        if not re.fullmatch(r"[0-9a-fA-F]+", digits):
            raise ForzError(f"{where}, line {number}: a character is not a hex digit. {advice}")
        if len(digits) != 2 * KEY_BYTES:
            raise ForzError(f"{where}, line {number}: found {len(digits)} hex digits. {advice}")
        keys.append(bytes.fromhex(digits))
    if not keys:
        raise ForzError(f"{where} holds no key. {advice}")
    if len(keys) > MAX_KEYS:
        raise ForzError(f"{where} holds {len(keys)} keys, and the limit is {MAX_KEYS}. Remove old ones.")
    return Keyring(keys)


def read_keys(path: Path) -> Keyring:
    with contextlib.suppress(OSError):  # reading it says what is wrong
        if not path.exists():
            raise ForzError(
                f"there is no key file {path}. Make one with 'forz keygen {path}' and copy it to every "
                "element, or check --key-file."
            )
    return parse_keys(read_text(path, "key file", _MAX_BYTES), f"the key file {path}")
