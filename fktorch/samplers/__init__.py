"""Where training draws its states, and how much each counts."""
