"""What a release shows, against what today's code shows. Does no I/O.

Each `lost_` function lists what a program written for the release would miss. Additions are never listed.
"""

import contextlib
import json
import re

_TYPES = {dict: "object", list: "list", str: "text", bool: "boolean", int: "integer", float: "number"}
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
_GATHERING = ("VAR_POSITIONAL", "VAR_KEYWORD")


def fields(value, path=""):
    """The path and the type of every field. The rows of a list share their paths."""
    found = {(path, _TYPES.get(type(value), "null"))}
    if isinstance(value, dict):
        found.update(*(fields(each, f"{path}.{key}") for key, each in value.items()))
    elif isinstance(value, list):
        found.update(*(fields(each, f"{path}[]") for each in value))
    return found


def lost_fields(old, new):
    """A field that was null may get any type. One that had fractions may be whole, but not the reverse."""
    old, new = fields(old), fields(new)
    kept = new | {(path, "null") for path, _ in new}
    for path, kind in new:
        if kind in ("integer", "number") and (path, "number") in old:
            kept |= {(path, "integer"), (path, "number")}
    return sorted(f"{path} ({kind})" for path, kind in old - kept)


def series(page):
    """Each metric's type, and each of its series with its labels, from a Prometheus page."""
    found = set(re.findall(r"^# TYPE (\S+ \S+)", page, re.M))
    for name, labels in re.findall(r"^(\w+)(?:\{(.*)\})? \S+$", page, re.M):
        found.add((name, frozenset(re.findall(r'\w+="(?:[^"\\]|\\.)*"', labels))))
    return found


def lost_series(old, new):
    """A series may gain a label."""
    new = series(new)
    labelled = [each for each in new if isinstance(each, tuple)]
    lost = []
    for each in series(old) - new:
        if isinstance(each, str):
            lost.append(each)
        elif not any(name == each[0] and labels >= each[1] for name, labels in labelled):
            lost.append(f"{each[0]}{{{','.join(sorted(each[1]))}}}")
    return sorted(lost)


def lost_content(old, new, path=""):
    """The values of a stored file that are gone or changed. A list may grow, and change its order."""
    old, new = _unwrapped(old), _unwrapped(new)
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{path}.{key} is gone" for key in old.keys() - new.keys()]
        for key in old.keys() & new.keys():
            lost += lost_content(old[key], new[key], f"{path}.{key}")
        return sorted(lost)
    if isinstance(old, list) and isinstance(new, list):
        gone = (each for each in old if all(lost_content(each, other) for other in new))
        return [f"{path} no longer has {json.dumps(each)}" for each in gone]
    return [] if old == new else [f"{path} was {json.dumps(old)}, and is {json.dumps(new)}"]


def _unwrapped(value):
    """An assignment holds its declarations as JSON inside a string."""
    with contextlib.suppress(ValueError):
        if isinstance(value, str) and value.startswith("{"):
            return json.loads(value)
    return value


def lost_names(old, new):
    """Of two descriptions by `programs/describe_api.py`."""
    lost = []
    for name, was in old.items():
        if was["public"] and name not in new:
            lost.append(f"{name} is gone")
        elif was["public"] and was["parameters"] is not None:
            lost += [f"{name}: {each}" for each in _broken_calls(was["parameters"], new[name]["parameters"])]
    return sorted(lost)


def _broken_calls(old, new):
    if new is None:
        yield "it cannot be called"
        return
    by_name = {each["name"]: each for each in new}
    for position, was in enumerate(old):
        name, now = was["name"], by_name.get(was["name"])
        if was["kind"] in _GATHERING:
            if was["kind"] not in [each["kind"] for each in new]:
                yield f"{name} is gone"
            elif was["kind"] == "VAR_POSITIONAL" and new[position]["kind"] != was["kind"]:
                yield f"{name} has moved"
        elif now is None:
            yield f"{name} is gone"
        elif was["kind"] in _POSITIONAL and (now["kind"] not in _POSITIONAL or new.index(now) != position):
            yield f"{name} has moved"
        elif was["kind"] in _NAMED and now["kind"] not in _NAMED:
            yield f"{name} can no longer be given by name"
        elif was["default"] not in (None, now["default"]):
            yield f"the default of {name} was {was['default']}, and is {now['default']}"
    known = {each["name"] for each in old}
    for each in new:
        if each["name"] not in known and each["default"] is None and each["kind"] not in _GATHERING:
            yield f"{each['name']} is new, and required"


def subcommands(page):
    """Those that a --help page lists."""
    return re.findall(r"^  ([a-z][\w-]*)", page.partition("\nCommands:\n")[2], re.M)


def flags(page):
    """Each flag of a --help page, whether it takes a value, and each of its choices."""
    found = set()
    for spelling in re.findall(r"^  (-\S+(?: \S+)*)", page, re.M):
        names, value = re.fullmatch(r"((?:-[\w-]+(?:, | / )?)+) ?(.*)", spelling).groups()
        choices = re.fullmatch(r"[\[{<]([\w.-]+(?:[|,][\w.-]+)+)[\]}>]", value)
        for name in re.findall(r"-[\w-]+", names):
            found.add(f"{name} VALUE" if value else name)
            found.update(f"{name} {each}" for each in (re.split("[|,]", choices[1]) if choices else ()))
    return found


def lost_commands(old, new):
    """Of two dictionaries with the --help page of each command."""
    lost = [command for command in old if command not in new]
    for command in old.keys() & new.keys():
        lost += [f"{command} {flag}" for flag in flags(old[command]) - flags(new[command])]
    return sorted(lost)
