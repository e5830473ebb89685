"""The ways in which TD errors change a model."""
