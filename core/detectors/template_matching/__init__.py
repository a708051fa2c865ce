"""Matches pictures of synthetic crowns against a photo."""
