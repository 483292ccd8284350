"""Geodesic shooting, the flow of points and currents, and their adjoints."""

KERNELS = ("gaussian", "cauchy")
GLOBAL, WHITE = "global", "white"  # the deformation of everything, and that of white matter first
