"""The spectral engine, which solves the pricing PDE by Chebyshev collocation on elements. Start at `engine`.

`problem` builds the grid and `timeline` solves backwards from expiry: by Laplace inversion (`laplace`), or by time
steps for an American (`stepping`). `today` then reads the prices, and `estimate` their errors.
"""
