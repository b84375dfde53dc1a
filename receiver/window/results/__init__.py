"""The Results page: the options of `reduce`, and its plots and figures."""
