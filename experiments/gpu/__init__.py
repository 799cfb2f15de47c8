"""Checks and timings on an NVIDIA card, and compilation for one without it."""
