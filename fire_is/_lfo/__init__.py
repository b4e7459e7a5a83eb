"""Leave-future-out cross-validation, as a sweep over the length of the series."""
