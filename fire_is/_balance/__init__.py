"""The Fredholm solve: features, their means under the target, and the tilt."""
