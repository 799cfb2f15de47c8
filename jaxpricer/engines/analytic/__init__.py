"""Closed forms and series, for models whose diffusion is lognormal."""
