"""American options under a constant vol, from the integral equation for the exercise boundary."""
