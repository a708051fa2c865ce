"""Stochastic selection of treetops: the subset of many candidates whose crowns are best shaped."""
