"""Random contracts, each priced as a user would and again by a reference, to test the error estimates."""
