"""Objects as JSON values, by which a stored run knows whether it is given the same parts again."""
