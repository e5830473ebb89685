"""Controls, dates and jumps."""
