"""Distances between shapes, with their gradients."""
