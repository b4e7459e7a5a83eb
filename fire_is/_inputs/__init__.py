"""Draws in: arrays, emcee, ArviZ, data frames and chain files, checked once."""
