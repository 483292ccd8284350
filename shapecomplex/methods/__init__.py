"""One package per model. Each declares a METHOD. Nothing outside asks which one it has."""
