"""`WBNMLPRegressor`. skops files, and the types that users trust there, name its module."""
