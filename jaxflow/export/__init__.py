"""A solved pulse for an instrument, and its J as that would play it."""
