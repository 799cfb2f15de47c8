"""One module for each paper, whose `run(quick)` returns its tables, and the rival methods that they share."""

PAPERS = ("heston", "thesis", "boundary", "penalty", "perpetual")
