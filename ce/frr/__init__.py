"""Asks and tells the FRR in the router namespace, by the sockets that an unchanged FRR offers."""
