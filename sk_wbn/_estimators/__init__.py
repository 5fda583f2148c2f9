"""The estimators, which check their parameters, call the steps of a fit and hold its result."""
