"""The forecasting studies of four papers, on the nearest public data."""
