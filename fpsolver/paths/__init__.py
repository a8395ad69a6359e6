"""Optimal paths of escape, and their actions."""
