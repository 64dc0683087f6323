"""The mean of a map over each polygon, with an interval for that mean."""
