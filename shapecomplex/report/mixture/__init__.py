"""The report of the hybrid mixture, on the page that the atlases use."""
