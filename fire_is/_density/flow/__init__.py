"""A small normalising flow that can be fitted to values of a log density."""
