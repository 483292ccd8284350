"""What a fit will use and cost, known before it starts."""
