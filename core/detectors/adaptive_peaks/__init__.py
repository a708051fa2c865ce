"""Bortolot's adaptive peaks: each cell gets the circle that best fits the valley around it."""
