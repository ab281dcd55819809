"""Moves traffic off an FE's ports, for `forz drain`."""
