"""Figures drawn from DataFrames."""
