"""The tests that every transport, backend and device has to pass, whichever package it comes from.

    sudo pytest --pyargs nem.contracts -k NAME

Each suite runs once for every name in its registry. They need the extra `contracts`.
"""
