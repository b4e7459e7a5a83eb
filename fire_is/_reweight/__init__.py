"""`reweight`: weights on the draws that the user has."""
