"""The Forz protocol as bytes and state machines. Nothing here opens a socket or reads a clock.

docs/protocol.md is the specification. Released daemons must go on understanding all that is sent.
"""
