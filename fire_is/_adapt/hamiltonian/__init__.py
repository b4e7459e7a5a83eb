"""Many short chains of Hamiltonian Monte Carlo, which move in step."""
