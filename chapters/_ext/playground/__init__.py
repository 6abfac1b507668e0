"""The page on which the reader states a problem by hand. CONTRIBUTING.md has its map."""
