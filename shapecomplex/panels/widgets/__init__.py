"""The panel. It decides nothing: it shows the logic's state, and calls the logic."""
