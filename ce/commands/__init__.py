"""What the `forz` command and the API can ask of a CE. The services bring commands of their own."""
