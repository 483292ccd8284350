"""Ravikumar's hybrid mixture: group-wise registration of position, fibre axis and FA."""

ORIENTATION = "orientation"
MEASURES = ("fa", "md", "ad", "rd", ORIENTATION)
