"""Levine and Meerson's population with an Allee effect: its models, closed forms and instanton."""
