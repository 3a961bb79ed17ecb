"""The solver for sums of penalties Ψ(Kx), which have no exact prox."""
