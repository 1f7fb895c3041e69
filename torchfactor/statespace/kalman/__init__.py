"""The Kalman filter and smoother, with the series axis collapsed."""
