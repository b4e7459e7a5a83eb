"""The map to the space that the chains move in: its layers, and how they are fitted."""
