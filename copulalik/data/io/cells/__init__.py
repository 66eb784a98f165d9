"""From the text of a cell to a number, a limit or a flag."""
