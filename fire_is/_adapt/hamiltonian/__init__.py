"""The loop's other step: chains that move by the target's gradient."""
