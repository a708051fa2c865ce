"""Step 4: simulated annealing chooses among the candidates that overlap."""
