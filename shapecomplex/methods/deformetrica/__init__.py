"""An atlas under Deformetrica's conventions: the same engine, on the shapes exactly as given."""
