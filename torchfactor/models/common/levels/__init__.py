"""What the models of series in levels share: temporal aggregation, their results and their options."""
