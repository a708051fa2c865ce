"""Statistical tools shared by everything that is fitted to field data."""
