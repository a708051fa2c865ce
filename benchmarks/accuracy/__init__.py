"""One module for each generated section of docs/accuracy.md."""
