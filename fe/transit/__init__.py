"""Keeps an FE exact: it runs the CE's stateless rules, and sends whatever it cannot reproduce by the CE.

It never falls open. Ports are diverted before rules go, and come back only after rules have come.
"""
