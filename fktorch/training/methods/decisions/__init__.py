"""Dynamic programming, for problems with controls, dates or jumps."""
