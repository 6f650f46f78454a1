"""The portfolio with the least worst regret over several models, and a proven bound on that regret."""
