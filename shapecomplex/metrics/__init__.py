"""Distances between shapes, with their gradients."""

METRICS = ("varifold", "current", "landmark")
