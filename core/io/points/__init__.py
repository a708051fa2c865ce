"""LAS and LAZ files: finding, reading and rewriting them."""
