"""The files of a result folder, and checkpoints."""
