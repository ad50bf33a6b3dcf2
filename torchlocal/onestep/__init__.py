"""The one-step method: a private pilot, then steps along the direction of interest."""
