"""Point clouds as heights above ground, read by area."""
