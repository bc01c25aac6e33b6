"""Each of the POMDP's equations, once. Solvers add only strategy."""
