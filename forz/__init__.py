"""What all of Forz shares. Only the names that docs/reference.md lists are public.

It imports none of the other packages. Only `linux`, `runtime` and the client open sockets or read a clock.
"""

__version__ = "0.2.0"
