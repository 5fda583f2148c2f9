"""Add to each row what its entities did before. Nothing here needs torch."""
