"""Time to equal accuracy against other solvers. Run from the root of a checkout."""
