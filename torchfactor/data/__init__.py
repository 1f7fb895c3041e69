"""Panels, file readers, transformations and calendars."""
