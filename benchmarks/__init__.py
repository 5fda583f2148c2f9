"""The measurements behind the figures in the manual."""
