"""The steps behind `read_panel`.

A file becomes a `Grid` of cells (`text`, `binary`). Its time axis (`axis`), data rows (`body`) and names
(`names`) are found, `table` cuts it into series, and `assemble` puts those on one calendar.
"""
