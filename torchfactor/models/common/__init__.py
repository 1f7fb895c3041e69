"""What all estimators share: input, screening, results, forecasts, saving and block specifications."""
