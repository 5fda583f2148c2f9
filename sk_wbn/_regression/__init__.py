"""`WBNMLPRegressor`: the classifier, on a target that is cut into ordered classes."""
