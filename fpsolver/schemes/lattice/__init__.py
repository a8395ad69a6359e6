"""Whole numbers as they are: one unknown per state, and the process's own rates."""
