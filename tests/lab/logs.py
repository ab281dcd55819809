"""Finds the errors in the logs of a lab's daemons.

An element's log is its stderr, which its OAM engine and its BGP session manager inherit. Only a line of
`logging` below the level ERROR is harmless. Anything else is an error, so a traceback, a Python warning and
a daemon's last words need no pattern each, and neither does a kind of complaint that nobody has foreseen.
"""

import re

_HARMLESS = re.compile(r"\d{4}-\d\d-\d\d [\d:,]+ \S+ (DEBUG|INFO|WARNING) ")
_FROM_PYTHON = re.compile(r"Traceback|\wWarning: |never (awaited|retrieved)")
"""An error even if it comes through `logging` at a low level."""
_ENTRY = re.compile(r"^Traceback .*(?:\n .*)*(?:\n\w[\w.]*(?::.*)?$)?|^.+(?:\n .*)*", re.MULTILINE)
"""A line with the indented lines under it. A traceback also has the line that names the exception."""


def errors_in(text):
    return [each for each in _ENTRY.findall(text) if not _HARMLESS.match(each) or _FROM_PYTHON.search(each)]


class Logs:
    """Every NAME.log in a lab's directory, but those of the `hosts`. Each part is judged once."""

    def __init__(self, directory, hosts=()):
        self._directory, self._hosts = directory, set(hosts)
        self._judged, self._expected = {}, []

    def expect(self, pattern):
        self._expected.append(re.compile(pattern))

    def news(self):
        """What each log has gained since the last `check`."""
        paths = sorted(path for path in self._directory.glob("*.log") if path.stem not in self._hosts)
        return {path.stem: path.read_bytes()[self._judged.get(path.stem, 0) :] for path in paths}

    def since_check(self, name):
        return self.news().get(name, b"").decode(errors="replace")

    def check(self):
        """Fails if there is a new error that was not expected. The expectations end here."""
        expected, self._expected, found = self._expected, [], []
        for name, news in self.news().items():
            self._judged[name] = self._judged.get(name, 0) + len(news)
            for error in errors_in(news.decode(errors="replace")):
                if not any(pattern.search(error) for pattern in expected):
                    found.append(f"{name}.log: {error}")
        assert not found, "\n".join(["a daemon logged an error that the test does not expect:", *found[:20]])
