"""Each kind of population, as the likelihood evaluates it."""
