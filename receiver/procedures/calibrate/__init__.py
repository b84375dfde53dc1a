"""The procedures of `luneburg calibrate`, and its report."""
