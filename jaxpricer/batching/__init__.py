"""Run a method over many rows: concrete ones with shared work and refinement, traced ones in a fixed shape."""
