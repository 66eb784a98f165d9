"""What a model calls: a population, measurements and a selection, joined."""
