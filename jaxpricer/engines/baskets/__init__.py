"""Contracts on several assets: their case, their limits, and the formulas that are quicker than simulation."""
