"""The backends that an FE can forward with. `forz.plugins` lists them, and loads one when it is used."""
