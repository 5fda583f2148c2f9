"""`WBNNetClassifier`: train the user's own module with class weights and WBN."""
