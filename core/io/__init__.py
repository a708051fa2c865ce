"""Files in and out. Methods get metres, square cells and one validity mask from here."""
