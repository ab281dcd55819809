"""The kernel's own count of its IPv4 routes."""

import pytest

from forz.linux import census

COUNTERS = "\nCounters:\n---------\ngets = 9\nbacktracks = 0\nskipped node resize = 0\n\n"


@pytest.mark.parametrize("counters", ["", COUNTERS])
def test_the_main_and_local_tables_count_once_with_or_without_trie_statistics(counters):
    tables = (("Id 7", 2), ("Main", 6), ("Local", 6))
    text = "".join(
        f"{name}:\n\tLeaves: 1\n\tPrefixes:       {n}\nTotal size: 1  kB\n{counters}" for name, n in tables
    )
    assert census.prefixes_in("Basic info: size of leaf: 48 bytes, size of tnode: 40 bytes.\n" + text) == 8
