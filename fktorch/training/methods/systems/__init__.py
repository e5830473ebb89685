"""The methods for equations that have no short form."""
