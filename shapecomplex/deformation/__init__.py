"""Geodesic shooting, the flow of points and currents, and their adjoints."""

KERNELS = ("gaussian", "cauchy")
