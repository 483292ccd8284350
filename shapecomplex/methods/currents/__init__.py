"""Durrleman's forward model on currents: an atlas whose template has no mesh."""
