"""The kernel sums, and the mapping of work over subjects."""
