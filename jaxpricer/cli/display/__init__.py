"""What a person at a terminal sees of a result: the answer, in one block. A file or a pipe gets every column."""
