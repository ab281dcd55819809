"""Finds all that acts on transit in the CE's kernel, and decides which ports must go by the CE.

A port stays with the FEs only while all that can touch its packets is on a list of things that they
reproduce. So each module here has a list of what is known, and anything else is a `Gap`.
"""
