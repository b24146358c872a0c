"""Reading and writing files. Nothing here knows about radio, and nothing here runs code from a file."""
