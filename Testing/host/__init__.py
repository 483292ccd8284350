"""Runs the modules without the Slicer application: real MRML and views, and a strict Qt."""
