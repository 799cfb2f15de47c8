"""Payoffs on an average of the spot's path, and on its returns."""
