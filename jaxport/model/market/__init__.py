"""What is expected: means, covariances, their intervals, and the models within them."""
