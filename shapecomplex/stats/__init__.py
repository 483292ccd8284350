"""Modes, tests and classifiers, on arrays of subjects by features from any model."""
