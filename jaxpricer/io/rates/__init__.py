"""Files of interest rates, as curves of zero rates."""
