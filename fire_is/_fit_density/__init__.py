"""`fit_density`: the one density, fitted with care, and with its own uncertainty."""
