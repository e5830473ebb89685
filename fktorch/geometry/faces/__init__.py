"""The faces of a domain: the smooth patches of its boundary, by which its parts are picked."""
