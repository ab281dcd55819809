"""Runs many command lines of one installed script, and prints the exit code and the output of each.

usage: run_all.py SCRIPT '[["status", "--json"], ...]'

They share this process, since starting forz takes twenty times as long as most of its commands.
"""

import contextlib
import io
import json
import sys
from importlib.metadata import distribution


class FirstLine(io.StringIO):
    """For `forz events`, which goes on until Ctrl-C."""

    def write(self, text):
        written = super().write(text)
        if "\n" in self.getvalue():
            raise KeyboardInterrupt
        return written


def run(main, words):
    out, err, sys.argv = (
        FirstLine() if words[1:3] == ["events", "--recent"] else io.StringIO(),
        io.StringIO(),
        words,
    )
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main()
        except SystemExit as exit:
            code = exit.code
    if isinstance(code, str):  # as Python treats it
        return 1, out.getvalue(), err.getvalue() + code
    return code or 0, out.getvalue(), err.getvalue()


if __name__ == "__main__":
    script, lines = sys.argv[1], json.loads(sys.argv[2])
    main = distribution("forz").entry_points[script].load()
    print(json.dumps([run(main, [script, *words]) for words in lines]))
