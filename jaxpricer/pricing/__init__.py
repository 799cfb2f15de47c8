"""What a caller asks of contracts in Python: prices, Greeks, implied vols and whole solutions."""
