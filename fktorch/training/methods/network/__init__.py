"""A neural network, by Gauss-Newton at points or by TD(0) on walks."""
