"""Programs that the manual refers to, for you to copy. The tests run them."""
