"""Projected successive over-relaxation."""

import numpy as np


class ProjectedSOR:
    """Solves min(matrix u - right, u - floor) = 0.

    Unknowns of one colour must not be neighbours in the sparse matrix, so that NumPy can relax them together.
    """

    def __init__(self, matrix, colours, floor, relaxation):
        groups = (np.flatnonzero(colours == colour) for colour in np.unique(colours))
        self.groups = [(rows, matrix[rows], relaxation / matrix.diagonal()[rows], floor[rows]) for rows in groups]

    def solve(self, right, guess, tolerance=1e-10, most_sweeps=100_000):
        """The solution, and the sweeps that it took."""
        values = guess.copy()
        for sweep in range(1, most_sweeps + 1):
            before = values.copy()
            for rows, block, gain, floor in self.groups:
                values[rows] = np.maximum(values[rows] + gain * (right[rows] - block @ values), floor)
            if np.abs(values - before).max() < tolerance:
                return values, sweep
        raise RuntimeError(f"projected SOR did not settle in {most_sweeps} sweeps; try a smaller relaxation")
