"""What the Slicer modules share. It needs only what Slicer ships; the rest runs in a worker."""
