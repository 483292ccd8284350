"""Work on a Dask cluster. This file imports nothing, so that the settings can name ``LOCAL``."""

LOCAL = "local"  # in place of a scheduler's address
