"""Calibration of a local vol or a leverage function, by bootstrapping on the forward equation.

The function is a table with one row of spline knots for each expiry, and each row is fitted given those before it.
"""
