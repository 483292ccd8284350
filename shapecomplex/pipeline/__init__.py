"""One path for every method and front end: check, fit, checkpoint, analyse, save."""
