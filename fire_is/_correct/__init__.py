"""`correct`: new points, moved from the draws to the target."""
