"""What is estimated with the weights, each with its estimating equations."""
