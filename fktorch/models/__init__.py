"""Value models, and the solution that gives them the user's units."""
