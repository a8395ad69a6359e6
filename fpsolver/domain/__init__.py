"""Finding the domain of a solve: its box, its wells, and the scales of the solution in it."""
