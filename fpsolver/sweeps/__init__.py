"""Many solves: studies, their batches and folders, and clusters."""
