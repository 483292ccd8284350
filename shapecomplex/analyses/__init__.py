"""One package per question. Each declares an ANALYSIS, and knows no method."""
