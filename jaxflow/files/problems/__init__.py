"""Problem files: from TOML tables with units to a `Problem`."""
