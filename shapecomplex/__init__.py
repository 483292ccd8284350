"""Atlases and group statistics for complexes of brain structures and fibre bundles."""
