"""The passwords of an exported router file, encrypted under the router's key."""

import base64
import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import cast

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from forz.protocol.keys import Keyring, derive
from nem.files.tomlfile import Section

_OTHER_KEY = (
    "it is damaged, or was sealed with another key. Add that key to the key file, or write the password here."
)


def _cipher(key: bytes) -> AESSIV:
    """It needs no nonce, so two exports of one router are the same text."""
    return AESSIV(derive(key, b"forz sealed password", 64))


def seal(secret: str, keyring: Keyring) -> Mapping[str, str]:
    return {"sealed": base64.b64encode(_cipher(keyring.signing).encrypt(secret.encode(), None)).decode()}


def _places(router: Section) -> Iterator[tuple[Section, str]]:
    yield from ((each, "key") for each in router.listed("bfd"))
    yield from ((each, "password") for each in router.section("bgp").listed("peer"))


def _opened(text: str, keyring: Keyring) -> str | None:
    for key in keyring.by_id.values():
        with contextlib.suppress(InvalidTag, ValueError):
            return _cipher(key).decrypt(base64.b64decode(text), None).decode()
    return None


def unseal(router: Section, keys: Callable[[], Keyring]) -> bool:
    """In place. True if the file has any password in clear text."""
    found = [(section, key) for section, key in _places(router) if section.values.get(key)]
    sealed = [(section, key) for section, key in found if isinstance(section.values[key], dict)]
    for section, key in sealed:
        section.section(key).allow("sealed")
        if (secret := _opened(section.section(key).get("sealed", str), keys())) is None:
            raise section.error(key, _OTHER_KEY)
        cast(dict[str, object], section.values)[key] = secret
    return len(found) > len(sealed)
