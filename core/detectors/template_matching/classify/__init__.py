"""Step 3: a trained classifier gives each candidate its probability of being a tree."""
