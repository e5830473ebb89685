"""One Chebyshev polynomial, with singular features at the corners of a plane domain."""
