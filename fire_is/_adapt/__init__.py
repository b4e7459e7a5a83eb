"""The one loop that moves a density to the target: `init`, and then `step`."""
