"""forz, the operator's command: inspection, the bootstrap (NEM), the lab and the benchmarks.

It reaches daemons only through their sockets and the management protocol, and imports neither `ce` nor `fe`.
"""
