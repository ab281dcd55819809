"""The manual's links lead somewhere, and the reference has every command and flag."""

import re
from pathlib import Path

import pytest

from tests.unit.test_help import COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in PAGES[0].read_text()] == []


def test_the_reference_has_every_command_and_flag():
    words = set(re.findall(r"[\w-]+", (ROOT / "docs/reference.md").read_text()))
    named = {path.split()[-1] for path in COMMANDS}
    flags = {flag for each in COMMANDS.values() for one in each.params for flag in one.opts if flag[0] == "-"}
    assert (named | flags) - words <= {"--install-completion", "--show-completion"}
