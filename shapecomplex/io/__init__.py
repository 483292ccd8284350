"""Every reader and writer. Frames change here and nowhere else: memory is RAS, in mm."""
