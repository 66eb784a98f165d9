"""How the variables of a copula depend on each other."""
