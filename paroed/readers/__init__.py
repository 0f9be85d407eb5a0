"""From a data file to an array with its labels. Nothing here knows of problems."""
