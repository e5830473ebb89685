"""Carry polytopes through time, in steps whose length and degree follow their error."""
