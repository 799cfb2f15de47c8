"""Complete a book's rows, turn them into contracts, and price them."""
