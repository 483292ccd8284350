"""Alignment and the atlas: settings and shapes in, plain arrays out."""
