"""From a table, a folder or a roster to a study."""
