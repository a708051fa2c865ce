"""Fits any declared detector to field plots, and measures the error to expect on new ground."""
