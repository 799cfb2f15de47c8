"""Whole columns of cells, read as numbers, dates, schedules and curves."""
