"""Interior-penalty discontinuous Galerkin, on polytopes that are cut from the body."""
