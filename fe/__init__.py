"""forz-fe, the forwarding element. It owns the real ports, and whatever forwards between them.

It decides no route. It goes on forwarding with no CE, and reports whatever it cannot take.
"""
