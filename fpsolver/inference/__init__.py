"""Parameters from data, or to meet a target."""
