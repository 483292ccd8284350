"""The deformation atlas of Durrleman 2014, and the double one of Gori 2018."""

GLOBAL, WHITE = "global", "white"  # the names of the deformations
