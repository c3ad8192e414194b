"""The model classes: signatures and docstrings, with no algebra."""
