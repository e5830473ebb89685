"""Problems with `data`: stages that solve the equation for one estimate after another."""
