"""Books and brokers' exports, and the market files that complete them."""
