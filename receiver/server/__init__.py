"""What the window shows, without Qt.

`session`, `server`, `tap` and `health` run in the receiver's process. `monitor` and the analyses
that it calls run in the window's process. `link` carries the `messages` between the two.
"""
