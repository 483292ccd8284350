"""Geodesic shooting, flow and their adjoint."""
