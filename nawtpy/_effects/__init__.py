"""From the arguments of a method of the results to an estimator and its estimates."""
