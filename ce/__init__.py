"""forz-ce, the control element. It owns the VIFs and the log.

Its kernel is the truth about the router, and a routing daemon there must notice nothing of its restarts.
"""
