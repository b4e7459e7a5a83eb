"""The sampler protocol, its two samplers, and the one place that chooses."""
