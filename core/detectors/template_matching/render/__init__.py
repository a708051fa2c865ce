"""Step 1: synthetic crowns under the sun and the view, reduced to a library of templates."""
