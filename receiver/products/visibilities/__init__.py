"""The visibilities of the feeds that look the same way, and their UVH5 file."""

FILE = "visibilities.uvh5"
