"""From weights to estimates and diagnostics."""
