"""Counts, how they are read, and models of their sampling error.

A table is read in one pass. `files` turns bytes into cells. `tables` makes a `Table` of those, or of a DataFrame, and
gives its columns their roles. `columns` reads the chosen ones as times and numbers. `reading`, `series` and `panel`
run those steps, for one column of counts, for a model's columns, and for MARSS. `text` says what a single cell means.
"""
