"""The studies that make the tables and plots of the manual."""
