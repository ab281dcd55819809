"""The plumbing of an FE's router namespace, which all backends share.

It is all in the kernel, so it goes on working while the daemon restarts.
"""
