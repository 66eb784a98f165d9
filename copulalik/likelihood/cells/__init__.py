"""One cell: its error law, and its convolution with a marginal."""
