"""The text formats of public archives, one file for each. Every one gives a sheet."""
