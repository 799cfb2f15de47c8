"""Black-Scholes implied volatility."""
