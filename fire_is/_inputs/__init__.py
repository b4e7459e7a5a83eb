"""Draws in: arrays, tables, samplers' objects and chain files, checked once."""

from fire_is._inputs.bounds import as_bounds
from fire_is._inputs.convert import as_draws
from fire_is._inputs.draws import Draws
from fire_is._inputs.files.read import read_draws

__all__ = ["Draws", "as_bounds", "as_draws", "read_draws"]
