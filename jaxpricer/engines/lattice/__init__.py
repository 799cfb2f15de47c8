"""Black-Scholes calls and puts with cash dividends or early exercise, side by side on explicit lattices.

Values are per unit of strike and discounted to today. A node is a multiple of the forward that the stock would have
without dividends, and time is counted in variance, so between dates the equation has no coefficient at all: rates,
yields and their curves show only in what exercise gives. Arrays have the options on their last axis.
"""
