"""Standard errors: from the Hessian, the sandwich and the bootstrap."""
