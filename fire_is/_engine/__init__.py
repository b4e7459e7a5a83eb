"""What the verbs share: the proposal, the target's integrals, the Fredholm solve, its errors and its checks."""
