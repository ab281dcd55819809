"""Reads the files that users write. Reading checks all of a file, so that nothing acts on half of one."""
