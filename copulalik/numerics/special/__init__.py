"""Special functions that keep their digits, and two derivatives, in the far tails."""
