"""Compare the estimator with imbalanced-learn's resamplers on the user's own data."""
