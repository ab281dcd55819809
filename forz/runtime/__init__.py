"""What both daemons share: options, sockets, the local API, logging and metrics.

The socket thread owns the association and the TAPs. All else belongs to the main loop, and works in slices.
"""
