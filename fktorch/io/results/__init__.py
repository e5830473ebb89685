"""Pictures and exports of a solution."""
