"""Simulation: `paths` walks a model through a `timeline`, a `pricer` values each path, and `engine` averages."""
