"""Metrics of each crown's points, and models that predict species or diameter from them."""
