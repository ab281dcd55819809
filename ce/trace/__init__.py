"""forz trace: the FEs say what they would do with a packet, and the CE's kernel says why."""
