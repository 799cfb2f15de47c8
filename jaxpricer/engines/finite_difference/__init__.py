"""Implicit finite differences under a local vol, on three nested grids at once.

A fitted local vol changes at every expiry. The spectral engine must factor its operator again for each of those
intervals, whereas a tridiagonal step costs the same whatever its coefficients are.
"""
