"""Losses, domains, the design and the solver: mathematics without privacy."""
