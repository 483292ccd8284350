"""The public functions and the result of the hybrid mixture."""
