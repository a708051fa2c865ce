"""Template matching with synthetic crowns: `render`, `correlate`, `classify` and `resolve`, as `method` runs them."""
