"""`regress`: from a formula and a table to a table of private estimates."""
