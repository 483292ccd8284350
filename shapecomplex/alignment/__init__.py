"""One transform per subject, for its whole complex, and never a reflection."""

ALIGNMENTS = ("none", "rigid", "similarity", "affine")
