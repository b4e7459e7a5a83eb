"""The two ways to move points to a target: fitted flows, and Hamiltonian chains."""
