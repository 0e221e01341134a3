"""The public classes of estimates, with their tests and their pooling."""
