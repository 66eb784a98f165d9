"""Rows that share standard normal effects: a group's offsets, or a source of error."""
