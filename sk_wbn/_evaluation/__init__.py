"""Judge models on the user's own data."""
