"""The commands of `forz` that talk to a running daemon. They keep no state of their own."""
