"""The search for modes, by local optimisation from points of surprising density."""
