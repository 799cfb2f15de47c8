"""Fits of a local vol or a leverage: one row of its grid for each expiry, found in turn on the forward equation."""
