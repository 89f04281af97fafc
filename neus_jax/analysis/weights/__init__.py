"""The weight of each segment, and the rates and intervals that follow from it."""
