"""The kernel sums on an NVIDIA GPU. Each thread gathers its own sum, so that results repeat."""
