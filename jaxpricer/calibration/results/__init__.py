"""The result of a fit: its diagnostics, and its saved form."""
