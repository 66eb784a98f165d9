"""Statistics that assume no family. They rank the measured values, and do not use the errors."""
