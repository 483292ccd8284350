"""Shapes and their geometry, in RAS and in mm."""
