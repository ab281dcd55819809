"""The transports that a CE can announce. `forz.plugins` lists them, and loads one when it is used."""
