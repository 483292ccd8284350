"""Shapes and results as MRML nodes. No widget is made here."""
