"""The exact likelihood on nodes that are placed once for each row."""
