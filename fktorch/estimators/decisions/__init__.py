"""The best controls at points, and walks that follow a policy."""
