"""The deformation atlas of Durrleman 2014."""
