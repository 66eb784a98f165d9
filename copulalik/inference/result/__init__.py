"""The `Fit`, its checks and its summaries."""
