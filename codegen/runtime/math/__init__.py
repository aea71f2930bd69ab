"""Elementary and special functions, small matrices and tables, inside a kernel."""
