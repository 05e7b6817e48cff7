"""What to do with a fit: simulate, score, read its equations, check it and plot it."""
