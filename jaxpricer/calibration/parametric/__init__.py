"""Fits of models that have a few parameters, or a few steps of them."""
