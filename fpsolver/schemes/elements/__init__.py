"""Conservative cells of high degree, on meshes that adapt to the answer."""
