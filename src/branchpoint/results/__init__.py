"""What a search returns, and its files."""
