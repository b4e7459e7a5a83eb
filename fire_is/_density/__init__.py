"""The one model of a density: a mixture of flows, fitted to draws or to values."""
