"""Deformetrica 4's files: a project's XML and shapes, and its output."""
