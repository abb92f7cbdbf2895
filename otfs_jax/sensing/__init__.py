"""Paths off the grid: their estimates, their bound, and the channel that they predict."""
