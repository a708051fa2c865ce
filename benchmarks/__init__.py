"""Accuracy and speed, measured through `scripts/run` as a user would get them."""
