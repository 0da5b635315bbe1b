"""Process groups, layouts, and ranks that agree."""
