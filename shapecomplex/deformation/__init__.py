"""Geodesic shooting, the flow of points and currents, and their adjoints."""

KERNELS = ("gaussian", "cauchy")  # that users choose between
TWO_WIDTH = "two-width"  # the kernel of an atlas with a finer width
GLOBAL, WHITE = "global", "white"  # the deformation of everything, and that of white matter first
