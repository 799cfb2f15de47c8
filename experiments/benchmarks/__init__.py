"""Races against QuantLib and PyFENG, and measurements of the command."""
