"""BFD on an FE. The sessions run in the OAM engine; this places them, and routes around dead next hops."""
