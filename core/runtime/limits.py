"""Limits set well above real use, so that a mistyped number is refused instead of exhausting memory."""

MIN_TILE_SIZE = 16
MAX_TILE_SIZE = 8192
MAX_TILE_CELLS = 100_000_000
MAX_TILES = 5_000_000
MAX_MARGIN_CELLS = 2000
MAX_CROWN_RADIUS_CELLS = 500
MAX_TREE_HEIGHT = 130.0
MAX_THREADS = 256
MAX_MODEL_BYTES = 100_000_000
