"""Single columns, however they are stored or spelled."""
