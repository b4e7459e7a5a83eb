"""Calling the user's functions: one point or many, serially or on a pool."""
