"""What cells say: numbers, dates, lists of times and option symbols, however they are spelt."""
