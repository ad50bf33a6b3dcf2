"""Route 2: a private pilot, then one step along the direction of interest."""
