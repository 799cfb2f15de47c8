"""Chebyshev collocation in space; a Laplace contour in time, or stepping where exercise needs it."""
