"""From raw data to a finished inventory in one step."""
