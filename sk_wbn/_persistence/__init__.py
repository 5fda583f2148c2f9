"""Store fitted estimators as versioned, plain data: in a file of ours, or inside a pickle."""
