"""Every release against today's code: what was written for it still works, and what it stored still opens.

The release is the reference, so there is no list of fields or flags to keep. These tests use only what a
user can: commands, sockets, files and the public API. To add a release, add its line to `releases.py`.
"""
