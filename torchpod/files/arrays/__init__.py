"""Files of arrays, one format a file."""
