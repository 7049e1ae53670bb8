"""Reading and writing files and folders, and saving results."""
