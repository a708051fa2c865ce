"""What passes between stages: scenes, the tree table, plots, the mapped area and quantities."""
