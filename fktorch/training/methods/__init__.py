"""The ways to solve a problem, each as a series of stages. `choice` has the table of them."""
