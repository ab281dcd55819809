"""Reads a TOML file that a person wrote, and says exactly where it is wrong."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from forz.errors import ForzError
from forz.text import read_text, suggest

MAX_BYTES = 16 * 2**20
MAX_KEY_PARTS = 16
_TEXT_OR_COMMENT = re.compile(
    r""" "{3} (?: [^"\\] | \\. | "(?!"") )*+ (?: "{3,5} | $ )  |  '{3} (?: [^'] | '(?!'') )*+ (?: '{3,5} | $ )
    | " (?: [^"\\\n] | \\. )*+ "?  |  ' [^'\n]*+ '?  |  \# [^\n]*+ """,
    re.VERBOSE | re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_KEY_PARTS}}}")
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
T = TypeVar("T")


def _shown(key: str, value: object) -> str:
    """Never what may be a secret, or may hold one."""
    if key in ("key", "password") or isinstance(value, dict | list):
        return _KINDS.get(type(value), "a value of another kind")
    return repr(str(value)[:40])


class Section:
    """A table, with the path to it."""

    def __init__(self, values: Mapping[str, Any], file: str, path: str = "") -> None:
        self.values, self._file, self._path = values, file, path

    @staticmethod
    def read(path: Path, what: str) -> "Section":
        return Section.parse(read_text(path, what, MAX_BYTES), str(path))

    @staticmethod
    def parse(text: str, file: str) -> "Section":
        if _DEEP_KEY.search(_TEXT_OR_COMMENT.sub("x", text)):  # tomllib needs the square of its length
            raise ForzError(f"{file} has a key with more than {MAX_KEY_PARTS} parts.")
        try:
            return Section(tomllib.loads(text), file)
        except RecursionError:
            raise ForzError(f"{file} is nested too deeply.") from None
        except ValueError as error:
            found = re.search(r"at line (\d+)", str(error))
            line = text.split("\n")[int(found[1]) - 1] if found else ""
            odd = next((c for c in line if not c.isascii() and not c.isalnum()), "")
            hint = f" That line has U+{ord(odd):04X}; use plain spaces and straight quotes." if odd else ""
            raise ForzError(f"{file} is not valid TOML: {error}.{hint}") from None

    def beside(self, name: str) -> Path:
        """A path as the file means it."""
        return Path(self._file).absolute().parent / Path(name).expanduser()

    def error(self, key: str, problem: str) -> ForzError:
        return ForzError(f"{self._file}: {self._place(key) or 'the file'}: {problem}")

    def warning(self, key: str, problem: str) -> str:
        return str(self.error(key, problem))

    def allow(self, *known: str) -> None:
        for key in self.values:
            if key not in known:
                raise self.error(key, f"unknown key. {suggest(key.lower(), known)}")

    def get(self, key: str, kind: type[T], default: T | None = None) -> T:
        """With no default, the key is required."""
        value = self.values.get(key, default)
        if value is None:
            raise self.error(key, f"missing. It must be {_KINDS[kind]}.")
        if type(value) is not kind:
            raise self.error(key, f"must be {_KINDS[kind]}, not {_shown(key, value)}.")
        return value

    def whole(self, key: str, low: int, high: int, default: int | None = None) -> int:
        value = self.get(key, int, default)
        if not low <= value <= high:
            raise self.error(key, f"{value} is not from {low} to {high}.")
        return value

    def number(self, key: str, low: float, high: float, default: float | None = None) -> float:
        value = self.values.get(key, default)
        if type(value) not in (int, float) or not low <= value <= high:
            raise self.error(key, f"must be a number from {low:g} to {high:g}, not {_shown(key, value)}.")
        return float(value)

    def choice(self, key: str, known: Iterable[str], default: str) -> str:
        value = self.get(key, str, default).strip().lower()
        if value not in known:
            raise self.error(key, f"there is no {key} '{value}'. {suggest(value, known)}")
        return value

    def texts(self, key: str) -> list[str]:
        """A list of texts, or just one."""
        value = self.values.get(key, [])
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str) and "\0" not in item for item in items):
            raise self.error(key, 'must be a list of texts in quotes, such as ["a", "b"].')
        return [item.strip() for item in items]

    def section(self, key: str) -> "Section":
        return Section(self.get(key, dict, {}), self._file, self._place(key))

    def named(self, key: str) -> dict[str, "Section"]:
        """The tables [key.NAME]."""
        parent = self.section(key)
        return {name: parent.section(name) for name in parent.values}

    def listed(self, key: str) -> list["Section"]:
        """The tables [[key]]."""
        items = self.values.get(key, [])
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise self.error(key, f"write each one under [[{key}]], with double brackets.")
        return [Section(item, self._file, f"{self._place(key)} {n}") for n, item in enumerate(items, 1)]

    def _place(self, key: str) -> str:
        return ".".join(filter(None, (self._path, key)))
