"""The commands of docs/guide.md, as they stand there."""

import re

from tests.debian import ROOT


class Guide:
    def __init__(self, text):
        self._sections = {}
        for heading, block in re.findall(r"^##+ (?:\d+\. )?([^\n]+)$|^```sh\n(.*?)^```$", text, re.M | re.S):
            if heading:
                blocks = self._sections[heading] = []
            else:
                blocks.append(block)

    def __getitem__(self, heading):
        """The blocks of commands under this heading, which is given without its number."""
        return self._sections[heading]

    def headings(self):
        return [heading for heading, blocks in self._sections.items() if blocks]


TODAY = Guide((ROOT / "docs/guide.md").read_text())
