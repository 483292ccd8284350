"""Geodesic shooting, flow and their adjoint."""

KERNELS = ("gaussian", "cauchy")
