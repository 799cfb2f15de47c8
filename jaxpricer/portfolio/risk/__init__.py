"""Totals of a book: Greeks, scenarios, and risk by pillar and by quote."""
