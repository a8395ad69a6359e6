"""Pictures. Each is drawn from a dataset, so a stored result looks like a fresh one."""
