"""What the tests share: plain NumPy references, and small shapes."""
