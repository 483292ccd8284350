"""One person against the controls: norms, and the assessment of people by them."""
