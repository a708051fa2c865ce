"""Pairs detected trees with reference trees, and scores the result."""
