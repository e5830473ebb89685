"""Choose the model, stepper and batch of a run."""
