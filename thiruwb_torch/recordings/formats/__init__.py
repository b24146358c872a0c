"""The forms in which radios and their tools save samples."""
