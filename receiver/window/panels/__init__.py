"""The plots and tables of the window."""
