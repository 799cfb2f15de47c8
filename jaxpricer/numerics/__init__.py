"""Chebyshev elements, Kronecker operators, contours and quadrature. Nothing here knows about finance."""
