"""What must vanish at points, as a function of a model's jet there."""
