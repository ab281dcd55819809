"""What is mirrored from the CE's kernel to the FEs, with one module for each kind of object.

An object travels as its *canonical request*: the Netlink request that creates it, with the same bytes
whichever kernel described it. `base.Kind` says what a kind provides, and `kinds.KINDS` lists them. Capture,
comparison, drift repair and the sharing among CEs know objects only through these two. Nothing here does I/O.
"""
