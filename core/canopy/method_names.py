"""The ways of making a canopy surface, by name. Dialogs import this, so it stays light."""

METHODS = {
    "auto": "highest where every cell has several pulses, and otherwise filled",
    "filled": "each return covers its share of the surface, and holes in crowns are closed",
    "highest": "the highest return in each cell, and the ground in empty ones, which repairs shadows",
    "sparse": "the same, but empty cells near vegetation are interpolated",
    "triangulated": "linear between the highest first returns",
    "kriged": "ordinary kriging of the first returns and of the ground; smooth, and slow",
}

DEFAULT_PIT_DEPTH = 2.0
MAX_PIT_PASSES = 20
