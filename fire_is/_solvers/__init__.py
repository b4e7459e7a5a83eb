"""From draws and a target to weights."""
