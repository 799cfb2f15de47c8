"""Reproductions of published results, and races against other pricers."""
