"""The estimators: they check input, wire the other layers together and hold fitted state."""
