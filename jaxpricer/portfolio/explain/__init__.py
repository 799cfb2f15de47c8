"""A book's profit and loss between two markets, by cause."""
