"""Distances between shapes, with their gradients."""

WEIGHTED_CURRENT = "weighted-current"
METRICS = ("varifold", "current", WEIGHTED_CURRENT, "landmark")
