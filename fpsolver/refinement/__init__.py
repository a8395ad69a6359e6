"""From a model and a tolerance to a plan of meshes, and the results on them."""
