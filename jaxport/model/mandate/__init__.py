"""What is allowed: limits and costs, from the user's words to arrays by period and asset."""
