"""Runs a Deformetrica project, or opens its finished output, as an ordinary result."""
