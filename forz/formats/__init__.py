"""Other people's packet formats, as pure functions on bytes. Bad input raises `packets.Malformed`."""
