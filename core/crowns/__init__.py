"""From treetops to crown segments, outlines and the tree table."""
