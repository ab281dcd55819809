"""Sharded BGP, as a CE takes part in it."""
