"""Cross-validation: Pareto smoothing, and mending the folds where that fails."""
