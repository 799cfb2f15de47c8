"""How a fit moves when its quotes do."""
