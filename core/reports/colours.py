"""Okabe and Ito's palette, whose colours colour-blind readers can tell apart."""

BLUE = "#0072B2"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
GREEN = "#009E73"
SKY = "#56B4E9"
GREY = "#777777"
