"""The augmented filter and smoother, for diffuse states and regression effects."""
