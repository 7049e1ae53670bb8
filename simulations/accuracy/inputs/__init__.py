"""The warnings about a table, and the first look at one."""
