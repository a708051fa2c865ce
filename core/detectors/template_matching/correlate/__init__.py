"""Step 2: the peaks of the correlation between templates and photo become candidates, with features."""
