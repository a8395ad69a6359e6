"""Where a model is not smooth: breaks, narrow features and singular walls."""
