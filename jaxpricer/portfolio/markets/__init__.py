"""The market of a book on one date, by underlying."""
