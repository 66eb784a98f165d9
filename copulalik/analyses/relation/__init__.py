"""`fit_relation`: a relation that treats all variables alike (Pihajoki 2017)."""
