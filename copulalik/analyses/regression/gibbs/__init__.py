"""Kelly's (2007) Gibbs sampler."""
