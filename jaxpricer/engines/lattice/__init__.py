"""Black-Scholes calls and puts with cash dividends or early exercise, on explicit trinomial lattices.

Values are per unit of strike and discounted to today. A node's "level" is the spot over the forward that the stock
would have with no cash dividends, and time is measured in total variance. So between dates the pricing equation has no
parameters, and the rates enter only through the exercise value, or "gain". Arrays have the options on their last axis.
"""
