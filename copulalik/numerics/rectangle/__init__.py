"""The probability that a multivariate normal lies in a rectangle."""
