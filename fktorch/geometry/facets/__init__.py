"""A boundary as separate smooth pieces, which rays and stars can be tested against."""
